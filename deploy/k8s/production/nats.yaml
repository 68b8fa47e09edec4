apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: nats
  namespace: auditline
spec:
  replicas: 3
  template:
    spec:
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app.kubernetes.io/name: nats}
      containers:
        - name: nats
          args: [--config, /etc/nats/cluster.conf]
          env:
            - name: SERVER_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: ROUTES
              value: >-
                ["nats://nats-0.nats-peers.auditline.svc:6222",
                "nats://nats-1.nats-peers.auditline.svc:6222",
                "nats://nats-2.nats-peers.auditline.svc:6222"]
  volumeClaimTemplates:
    - metadata: {name: store}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 100Gi}
