# Gives each stage its own secrets and no others, from the folder that
# `deploy/make-secrets deploy/k8s/secrets/files` fills.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

generatorOptions:
  disableNameSuffixHash: true

secretGenerator:
  - name: nats
    namespace: auditline
    files: [files/access.conf, files/ca.crt, files/nats.crt, files/nats.key]
  - name: admin
    namespace: auditline
    files: [files/ca.crt, files/admin.nkey, files/clickhouse-admin.password, files/verify.key]
  - name: chainer
    namespace: auditline
    files: [files/ca.crt, files/chainer.nkey, files/signing.key, files/verify.key]
  - name: exporter
    namespace: auditline
    files: [files/ca.crt, files/exporter.nkey, files/clickhouse-exporter.password]
  - name: syncer
    namespace: auditline
    files: [files/ca.crt, files/syncer.nkey, files/syncer.token]
  - name: verify
    namespace: auditline
    files: [files/verify.key]
  - name: collector
    namespace: auditline-hosts
    files: [files/ca.crt]
