apiVersion: apps/v1
kind: Deployment
metadata:
  name: syncer
  namespace: auditline
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: syncer}
  template:
    metadata:
      labels: {app.kubernetes.io/name: syncer}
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
        - name: syncer
          image: auditline/syncer
          envFrom:
            - configMapRef: {name: nats-client}
          env:
            - {name: AUDITLINE_NATS_NKEY_FILE, value: /etc/auditline/syncer.nkey}
            - {name: AUDITLINE_TOKEN_FILE, value: /etc/auditline/syncer.token}
          ports:
            - {name: metrics, containerPort: 9464}
            - {name: http, containerPort: 8080}
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            timeoutSeconds: 5
            periodSeconds: 5
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 1Gi}
          volumeMounts:
            - {name: secrets, mountPath: /etc/auditline, readOnly: true}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      volumes:
        - name: secrets
          secret: {secretName: syncer, defaultMode: 0440}
---
apiVersion: v1
kind: Service
metadata:
  name: syncer
  namespace: auditline
spec:
  selector: {app.kubernetes.io/name: syncer}
  ports:
    - {name: http, port: 8080, targetPort: http}
