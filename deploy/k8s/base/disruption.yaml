apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: nats
  namespace: auditline
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: nats}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: chainer
  namespace: auditline
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: chainer}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: exporter
  namespace: auditline
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: exporter}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: syncer
  namespace: auditline
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: syncer}
