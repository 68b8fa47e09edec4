apiVersion: v1
kind: Namespace
metadata:
  name: auditline
  labels:
    pod-security.kubernetes.io/enforce: restricted
---
# Only this level admits host paths, so the collectors have a namespace to themselves.
apiVersion: v1
kind: Namespace
metadata:
  name: auditline-hosts
  labels:
    pod-security.kubernetes.io/enforce: privileged
