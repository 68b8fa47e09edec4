# These never run by themselves: after a broker has lost its store, init would
# start a new deployment. Run one with
#   kubectl -n auditline create job init --from=cronjob/init
apiVersion: batch/v1
kind: CronJob
metadata:
  name: init
  namespace: auditline
spec:
  schedule: "@yearly"
  suspend: true
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 6
      template:
        metadata:
          labels: {app.kubernetes.io/name: admin}
        spec:
          restartPolicy: Never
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
            - name: init
              image: auditline/auditline
              args: [init]
              envFrom:
                - configMapRef: {name: nats-client}
                - configMapRef: {name: streams}
              env:
                - {name: AUDITLINE_NATS_NKEY_FILE, value: /etc/auditline/admin.nkey}
              resources:
                requests: {cpu: 100m, memory: 128Mi}
                limits: {memory: 256Mi}
              volumeMounts:
                - {name: secrets, mountPath: /etc/auditline, readOnly: true}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
          volumes:
            - name: secrets
              secret: {secretName: admin, defaultMode: 0440}
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: migrate
  namespace: auditline
spec:
  schedule: "@yearly"
  suspend: true
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 6
      template:
        metadata:
          labels: {app.kubernetes.io/name: admin}
        spec:
          restartPolicy: Never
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
            - name: migrate
              image: auditline/auditline
              args: [sql, --migrate]
              envFrom:
                - configMapRef: {name: clickhouse-admin}
              env:
                - {name: AUDITLINE_CLICKHOUSE_PASSWORD_FILE, value: /etc/auditline/clickhouse-admin.password}
              resources:
                requests: {cpu: 100m, memory: 128Mi}
                limits: {memory: 256Mi}
              volumeMounts:
                - {name: secrets, mountPath: /etc/auditline, readOnly: true}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
          volumes:
            - name: secrets
              secret: {secretName: admin, defaultMode: 0440}
