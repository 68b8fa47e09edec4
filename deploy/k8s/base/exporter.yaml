apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: exporter
  namespace: auditline
spec:
  serviceName: exporter
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: exporter}
  template:
    metadata:
      labels: {app.kubernetes.io/name: exporter}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9464"}
    spec:
      terminationGracePeriodSeconds: 30
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: exporter
          image: auditline/exporter
          envFrom:
            - configMapRef: {name: nats-client}
            - configMapRef: {name: clickhouse-exporter}
          env:
            - {name: AUDITLINE_NATS_NKEY_FILE, value: /etc/auditline/exporter.nkey}
            - {name: AUDITLINE_CLICKHOUSE_PASSWORD_FILE, value: /etc/auditline/clickhouse-exporter.password}
            - {name: AUDITLINE_CLICKHOUSE_SKIP_MIGRATION, value: "true"}
            - {name: AUDITLINE_RECORDS_DIR, value: /var/lib/auditline/records}
            - {name: AUDITLINE_RECORDS_GZIP, value: "true"}
          ports:
            - {name: metrics, containerPort: 9464}
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            timeoutSeconds: 5
            periodSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {memory: 1Gi}
          volumeMounts:
            - {name: secrets, mountPath: /etc/auditline, readOnly: true}
            - {name: records, mountPath: /var/lib/auditline}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      volumes:
        - name: secrets
          secret: {secretName: exporter, defaultMode: 0440}
  persistentVolumeClaimRetentionPolicy: {whenDeleted: Retain, whenScaled: Retain}
  volumeClaimTemplates:
    - metadata: {name: records}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 100Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: exporter
  namespace: auditline
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: exporter}
  ports:
    - {name: metrics, port: 9464, targetPort: metrics}
