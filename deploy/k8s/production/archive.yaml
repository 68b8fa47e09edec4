# One volume for all chainers, so that syncers and jobs can read the whole
# archive. Its file system must carry flock between nodes.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: archive
  namespace: auditline
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 500Gi}
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: verify
  namespace: auditline
spec:
  schedule: "17 3 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 0
      template:
        metadata:
          labels: {app.kubernetes.io/name: verify}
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
            - name: verify
              image: auditline/auditline
              args: [verify, --key, /etc/auditline/verify.key, /var/lib/auditline/archive]
              resources:
                requests: {cpu: 100m, memory: 128Mi}
                limits: {memory: 2Gi}
              volumeMounts:
                - {name: secrets, mountPath: /etc/auditline, readOnly: true}
                - {name: archive, mountPath: /var/lib/auditline, readOnly: true}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
          volumes:
            - name: secrets
              secret: {secretName: verify, defaultMode: 0440}
            - name: archive
              persistentVolumeClaim: {claimName: archive, readOnly: true}
---
# kubectl -n auditline create job restore --from=cronjob/restore
apiVersion: batch/v1
kind: CronJob
metadata:
  name: restore
  namespace: auditline
spec:
  schedule: "@yearly"
  suspend: true
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 0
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
            - name: restore
              image: auditline/auditline
              args: [restore, --key, /etc/auditline/verify.key, --broker, --replace, --clickhouse, /var/lib/auditline/archive]
              envFrom:
                - configMapRef: {name: nats-client}
                - configMapRef: {name: streams}
                - configMapRef: {name: clickhouse-admin}
              env:
                - {name: AUDITLINE_NATS_NKEY_FILE, value: /etc/auditline/admin.nkey}
                - {name: AUDITLINE_CLICKHOUSE_PASSWORD_FILE, value: /etc/auditline/clickhouse-admin.password}
              resources:
                requests: {cpu: 100m, memory: 128Mi}
                limits: {memory: 2Gi}
              volumeMounts:
                - {name: secrets, mountPath: /etc/auditline, readOnly: true}
                - {name: archive, mountPath: /var/lib/auditline, readOnly: true}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
          volumes:
            - name: secrets
              secret: {secretName: admin, defaultMode: 0440}
            - name: archive
              persistentVolumeClaim: {claimName: archive, readOnly: true}
