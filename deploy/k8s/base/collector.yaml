apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: collector
  namespace: auditline-hosts
spec:
  # The old pod goes first, since a spool has one owner.
  updateStrategy:
    rollingUpdate: {maxUnavailable: 10%, maxSurge: 0}
  selector:
    matchLabels: {app.kubernetes.io/name: collector}
  template:
    metadata:
      labels: {app.kubernetes.io/name: collector}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9464"}
    spec:
      terminationGracePeriodSeconds: 30
      tolerations:
        - operator: Exists
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        # The usual ids of systemd-journal. Check yours: getent group systemd-journal
        supplementalGroups: [101, 190, 999]
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        # The kubelet makes host folders for root, and fsGroup does not apply to them.
        - name: own-folders
          image: busybox:1.37.0
          command: [chown, "65532:65532", /var/lib/auditline, /run/auditline]
          resources:
            requests: {cpu: 10m, memory: 16Mi}
            limits: {memory: 32Mi}
          volumeMounts:
            - {name: state, mountPath: /var/lib/auditline}
            - {name: socket, mountPath: /run/auditline}
          securityContext:
            runAsNonRoot: false
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL], add: [CHOWN]}
      containers:
        - name: collector
          image: auditline/collector
          env:
            - {name: AUDITLINE_NATS_URL, value: "tls://nats.auditline.svc:4222"}
            - {name: AUDITLINE_NATS_CA_FILE, value: /etc/auditline/ca.crt}
            - {name: AUDITLINE_NATS_NKEY_FILE, value: /etc/auditline-host/host.nkey}
            - {name: AUDITLINE_SOCKET, value: /run/auditline/journal.sock}
            - {name: AUDITLINE_JOURNAL_DIRS, value: "/var/log/journal,/run/log/journal"}
            - {name: AUDITLINE_SPOOL_DIR, value: /var/lib/auditline/spool}
            - name: AUDITLINE_HOST
              valueFrom:
                fieldRef: {fieldPath: spec.nodeName}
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
            requests: {cpu: 50m, memory: 64Mi}
            limits: {memory: 768Mi}
          volumeMounts:
            - {name: secrets, mountPath: /etc/auditline, readOnly: true}
            - {name: credential, mountPath: /etc/auditline-host, readOnly: true}
            - {name: state, mountPath: /var/lib/auditline}
            - {name: socket, mountPath: /run/auditline}
            - {name: journal, mountPath: /var/log/journal, readOnly: true}
            - {name: runtime-journal, mountPath: /run/log/journal, readOnly: true}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      volumes:
        - name: secrets
          secret: {secretName: collector, defaultMode: 0440}
        - name: credential
          secret: {secretName: any-host, defaultMode: 0440}
        - name: state
          hostPath: {path: /var/lib/auditline, type: DirectoryOrCreate}
        - name: socket
          hostPath: {path: /run/auditline, type: DirectoryOrCreate}
        - name: journal
          hostPath: {path: /var/log/journal, type: DirectoryOrCreate}
        - name: runtime-journal
          hostPath: {path: /run/log/journal, type: DirectoryOrCreate}
