apiVersion: 1
providers:
  - name: auditline
    folder: auditline
    type: file
    options:
      path: /etc/grafana/dashboards
