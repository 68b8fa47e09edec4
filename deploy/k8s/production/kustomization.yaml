# Three NATS servers, replicated streams and tables, autoscaling, a credential
# for each node, and a nightly verify. See docs/deploying.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - ../base
  - archive.yaml
  - autoscaling.yaml

patches:
  - path: nats.yaml
  - path: stages.yaml

configMapGenerator:
  - name: streams
    namespace: auditline
    behavior: merge
    literals:
      - AUDITLINE_STREAM_REPLICAS=3
      - AUDITLINE_RAW_SIZE=2GiB
      - AUDITLINE_CHAINED_SIZE=50GiB
  - name: clickhouse-exporter
    namespace: auditline
    behavior: merge
    literals:
      - AUDITLINE_CLICKHOUSE_DSN=clickhouse://exporter@clickhouse.clickhouse.svc:9440?secure=true
  - name: clickhouse-admin
    namespace: auditline
    behavior: merge
    literals:
      - AUDITLINE_CLICKHOUSE_DSN=clickhouse://admin@clickhouse.clickhouse.svc:9440?secure=true
      - AUDITLINE_CLICKHOUSE_REPLICATED=true
      - AUDITLINE_CLICKHOUSE_CLUSTER=default

# Add newName to each, to name your registry.
images:
  - {name: auditline/collector, newTag: devel}
  - {name: auditline/chainer, newTag: devel}
  - {name: auditline/exporter, newTag: devel}
  - {name: auditline/syncer, newTag: devel}
  - {name: auditline/auditline, newTag: devel}
