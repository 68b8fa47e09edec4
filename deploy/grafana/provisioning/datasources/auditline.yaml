apiVersion: 1
datasources:
  - name: auditline events
    uid: auditline-clickhouse
    type: grafana-clickhouse-datasource
    jsonData:
      host: clickhouse
      port: 9000
      protocol: native
      username: reader
      defaultDatabase: audit
    secureJsonData:
      password: $__file{/run/secrets/clickhouse-reader.password}
  - name: auditline metrics
    uid: auditline-prometheus
    type: prometheus
    access: proxy
    url: http://prometheus:9090
