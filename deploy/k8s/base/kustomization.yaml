# One NATS server and one replica of each stage. ClickHouse is yours to run.
# See docs/deploying.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - ../../nats
  - namespaces.yaml
  - nats.yaml
  - collector.yaml
  - chainer.yaml
  - exporter.yaml
  - syncer.yaml
  - jobs.yaml
  - disruption.yaml
  - network.yaml

labels:
  - pairs: {app.kubernetes.io/part-of: auditline}
    includeTemplates: true

configMapGenerator:
  - name: nats-client
    namespace: auditline
    literals:
      - AUDITLINE_NATS_URL=tls://nats.auditline.svc:4222
      - AUDITLINE_NATS_CA_FILE=/etc/auditline/ca.crt
  - name: streams
    namespace: auditline
    literals:
      - AUDITLINE_STREAM_REPLICAS=1
  - name: clickhouse-exporter
    namespace: auditline
    literals:
      - AUDITLINE_CLICKHOUSE_DSN=clickhouse://exporter@clickhouse.clickhouse.svc:9000
  - name: clickhouse-admin
    namespace: auditline
    literals:
      - AUDITLINE_CLICKHOUSE_DSN=clickhouse://admin@clickhouse.clickhouse.svc:9000

images:
  - {name: auditline/collector, newTag: devel}
  - {name: auditline/chainer, newTag: devel}
  - {name: auditline/exporter, newTag: devel}
  - {name: auditline/syncer, newTag: devel}
  - {name: auditline/auditline, newTag: devel}
