# These need the external metrics of docs/deploying.md. Replicas beyond the 16
# partitions would be idle.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: chainer
  namespace: auditline
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: StatefulSet, name: chainer}
  minReplicas: 2
  maxReplicas: 16
  metrics:
    - type: External
      external:
        metric:
          name: auditline_stream_messages
          selector:
            matchLabels: {stream: RAW}
        target: {type: AverageValue, averageValue: "500"}
    - type: External
      external:
        metric:
          name: auditline_sink_lag_seconds
          selector:
            matchLabels: {sink: archive}
        target: {type: Value, value: "30"}
  behavior:
    # Lag falls only some time after a replica is added.
    scaleUp:
      policies: [{type: Pods, value: 2, periodSeconds: 120}]
    scaleDown:
      stabilizationWindowSeconds: 900
      policies: [{type: Pods, value: 1, periodSeconds: 300}]
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: exporter
  namespace: auditline
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: StatefulSet, name: exporter}
  minReplicas: 2
  maxReplicas: 16
  metrics:
    - type: External
      external:
        metric:
          name: auditline_sink_lag_seconds
          selector:
            matchLabels: {sink: clickhouse}
        target: {type: Value, value: "30"}
    - type: External
      external:
        metric:
          name: auditline_sink_lag_seconds
          selector:
            matchLabels: {sink: records}
        target: {type: Value, value: "30"}
  behavior:
    # Lag falls only some time after a replica is added.
    scaleUp:
      policies: [{type: Pods, value: 2, periodSeconds: 120}]
    scaleDown:
      stabilizationWindowSeconds: 900
      policies: [{type: Pods, value: 1, periodSeconds: 300}]
