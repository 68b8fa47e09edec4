apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: chainer
  namespace: auditline
spec:
  serviceName: chainer
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: chainer}
  template:
    metadata:
      labels: {app.kubernetes.io/name: chainer}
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
        - name: chainer
          image: auditline/chainer
          envFrom:
            - configMapRef: {name: nats-client}
          env:
            - {name: AUDITLINE_NATS_NKEY_FILE, value: /etc/auditline/chainer.nkey}
            - {name: AUDITLINE_CREATE_STREAMS, value: "false"}
            - {name: AUDITLINE_ARCHIVE_DIR, value: /var/lib/auditline/archive}
            - {name: AUDITLINE_SIGNING_KEY_FILE, value: /etc/auditline/signing.key}
            - {name: AUDITLINE_EARLIER_KEY_FILES, value: /etc/auditline/verify.key}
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
            - {name: archive, mountPath: /var/lib/auditline}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      volumes:
        - name: secrets
          secret: {secretName: chainer, defaultMode: 0440}
  persistentVolumeClaimRetentionPolicy: {whenDeleted: Retain, whenScaled: Retain}
  volumeClaimTemplates:
    - metadata: {name: archive}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 100Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: chainer
  namespace: auditline
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: chainer}
  ports:
    - {name: metrics, port: 9464, targetPort: metrics}
