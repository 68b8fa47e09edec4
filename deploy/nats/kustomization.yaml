# Lets deploy/k8s use these files, which lie outside its folder.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
configMapGenerator:
  - name: nats-config
    namespace: auditline
    files: [single.conf, cluster.conf]
