apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: chainer
  namespace: auditline
spec:
  volumeClaimTemplates: null
  template:
    spec:
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: chainer}
      volumes:
        - name: archive
          persistentVolumeClaim: {claimName: archive}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: exporter
  namespace: auditline
spec:
  template:
    spec:
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: exporter}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: syncer
  namespace: auditline
spec:
  replicas: 2
  template:
    spec:
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: syncer}
      containers:
        - name: syncer
          env:
            - {name: AUDITLINE_ARCHIVE_DIR, value: /var/lib/auditline/archive}
          volumeMounts:
            - {name: archive, mountPath: /var/lib/auditline, readOnly: true}
      volumes:
        - name: archive
          persistentVolumeClaim: {claimName: archive, readOnly: true}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: collector
  namespace: auditline-hosts
spec:
  template:
    spec:
      volumes:
        # Each node has a credential of its own, so none can pose as another.
        - name: credential
          secret: null
          hostPath: {path: /etc/auditline-host, type: Directory}
