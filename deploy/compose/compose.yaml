# Run ./setup first. See docs/deploying.md.
name: auditline

x-confined: &confined
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-stage: &stage
  <<: *confined
  restart: unless-stopped
  stop_grace_period: 30s
  depends_on:
    init: {condition: service_completed_successfully}

x-command: &command
  <<: *confined
  build: {context: ../.., target: auditline}

x-nats: &nats
  AUDITLINE_NATS_URL: tls://nats:4222
  AUDITLINE_NATS_CA_FILE: /run/secrets/ca.crt

x-probe: &probe
  interval: 5s
  timeout: 5s
  retries: 12
  start_period: 2m

services:
  nats:
    <<: *confined
    image: nats:2.15.3-alpine
    entrypoint: [nats-server]
    command: [--config, /etc/nats/single.conf]
    restart: unless-stopped
    ports: ["${NATS_BIND:-127.0.0.1}:4222:4222"]
    volumes:
      - nats:/var/lib/nats
      - ../nats/single.conf:/etc/nats/single.conf:ro
    secrets:
      - {source: access.conf, target: /etc/nats/access.conf}
      - {source: nats.crt, target: /etc/nats/nats.crt}
      - {source: nats.key, target: /etc/nats/nats.key}
    healthcheck:
      <<: *probe
      test: [CMD, wget, -q, -O, /dev/null, "http://nats:8222/healthz"]

  clickhouse:
    image: clickhouse/clickhouse-server:26.7.2
    restart: unless-stopped
    stop_grace_period: 1m
    environment:
      CLICKHOUSE_USER: admin
      CLICKHOUSE_PASSWORD_FILE: /run/secrets/clickhouse-admin.password
      CLICKHOUSE_DEFAULT_ACCESS_MANAGEMENT: "1"
    ports: ["127.0.0.1:8123:8123"]
    ulimits:
      nofile: 262144
    volumes:
      - clickhouse:/var/lib/clickhouse
      - ../clickhouse/roles.sql:/docker-entrypoint-initdb.d/1-roles.sql:ro
    secrets:
      - clickhouse-admin.password
      - {source: clickhouse-users.sql, target: /docker-entrypoint-initdb.d/2-users.sql}
    healthcheck:
      <<: *probe
      # By name, since it listens on loopback alone until the users are made.
      test: [CMD, wget, -q, -O, /dev/null, "http://clickhouse:8123/ping"]

  init:
    <<: *command
    command: [init]
    environment:
      <<: *nats
      AUDITLINE_NATS_NKEY_FILE: /run/secrets/admin.nkey
    secrets: [ca.crt, admin.nkey]
    depends_on:
      nats: {condition: service_healthy}

  migrate:
    <<: *command
    command: [sql, --migrate]
    environment:
      AUDITLINE_CLICKHOUSE_DSN: clickhouse://admin@clickhouse:9000
      AUDITLINE_CLICKHOUSE_PASSWORD_FILE: /run/secrets/clickhouse-admin.password
    secrets: [clickhouse-admin.password]
    depends_on:
      clickhouse: {condition: service_healthy}

  collector:
    <<: *stage
    build: {context: ../.., target: collector}
    group_add: ["${JOURNAL_GID:?run ./setup first}"]
    environment:
      <<: *nats
      AUDITLINE_NATS_NKEY_FILE: /run/secrets/collector.nkey
      AUDITLINE_HOST: ${HOST_NAME:?run ./setup first}
      AUDITLINE_SOCKET: /run/auditline/journal.sock
      AUDITLINE_JOURNAL_DIRS: /var/log/journal,/run/log/journal
      AUDITLINE_SPOOL_DIR: /var/lib/auditline/spool
    secrets: [ca.crt, collector.nkey]
    volumes:
      - spool:/var/lib/auditline/spool
      - socket:/run/auditline
      - /var/log/journal:/var/log/journal:ro
      - /run/log/journal:/run/log/journal:ro

  chainer:
    <<: *stage
    build: {context: ../.., target: chainer}
    environment:
      <<: *nats
      AUDITLINE_NATS_NKEY_FILE: /run/secrets/chainer.nkey
      AUDITLINE_CREATE_STREAMS: "false"
      AUDITLINE_ARCHIVE_DIR: /var/lib/auditline/archive
      AUDITLINE_SIGNING_KEY_FILE: /run/secrets/signing.key
      AUDITLINE_EARLIER_KEY_FILES: /run/secrets/verify.key
    secrets: [ca.crt, chainer.nkey, signing.key, verify.key]
    # Each replica locks a folder of its own in the volume.
    volumes: ["archive:/var/lib/auditline/archive"]

  exporter:
    <<: *stage
    build: {context: ../.., target: exporter}
    environment:
      <<: *nats
      AUDITLINE_NATS_NKEY_FILE: /run/secrets/exporter.nkey
      AUDITLINE_CLICKHOUSE_DSN: clickhouse://exporter@clickhouse:9000
      AUDITLINE_CLICKHOUSE_PASSWORD_FILE: /run/secrets/clickhouse-exporter.password
      AUDITLINE_CLICKHOUSE_SKIP_MIGRATION: "true"
      AUDITLINE_RECORDS_DIR: /var/lib/auditline/records
    secrets: [ca.crt, exporter.nkey, clickhouse-exporter.password]
    volumes: ["records:/var/lib/auditline/records"]
    depends_on:
      init: {condition: service_completed_successfully}
      migrate: {condition: service_completed_successfully}

  syncer:
    <<: *stage
    build: {context: ../.., target: syncer}
    environment:
      <<: *nats
      AUDITLINE_NATS_NKEY_FILE: /run/secrets/syncer.nkey
      AUDITLINE_TOKEN_FILE: /run/secrets/syncer.token
      AUDITLINE_ARCHIVE_DIR: /var/lib/auditline/archive
    secrets: [ca.crt, syncer.nkey, syncer.token]
    volumes: ["archive:/var/lib/auditline/archive:ro"]
    # Each replica gets a free port: docker compose port syncer 8080
    ports: ["127.0.0.1::8080"]

  # docker compose run --rm auditline status
  auditline:
    <<: *command
    profiles: [tools]
    environment:
      <<: *nats
      AUDITLINE_NATS_NKEY_FILE: /run/secrets/reader.nkey
      AUDITLINE_CLICKHOUSE_DSN: clickhouse://reader@clickhouse:9000
      AUDITLINE_CLICKHOUSE_PASSWORD_FILE: /run/secrets/clickhouse-reader.password
    secrets: [ca.crt, reader.nkey, clickhouse-reader.password, verify.key]
    volumes:
      - socket:/run/auditline
      - archive:/var/lib/auditline/archive:ro
      - records:/var/lib/auditline/records:ro

  # docker compose run --rm restore
  restore:
    <<: *command
    profiles: [tools]
    command: [restore, --key, /run/secrets/verify.key, --broker, --replace, --clickhouse, /var/lib/auditline/archive]
    environment:
      <<: *nats
      AUDITLINE_NATS_NKEY_FILE: /run/secrets/admin.nkey
      AUDITLINE_CLICKHOUSE_DSN: clickhouse://admin@clickhouse:9000
      AUDITLINE_CLICKHOUSE_PASSWORD_FILE: /run/secrets/clickhouse-admin.password
    secrets: [ca.crt, admin.nkey, clickhouse-admin.password, verify.key]
    volumes: ["archive:/var/lib/auditline/archive:ro"]

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - prometheus:/prometheus
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
    healthcheck:
      <<: *probe
      test: [CMD, wget, -q, -O, /dev/null, "http://prometheus:9090/-/ready"]

  grafana:
    image: grafana/grafana:12.3.0
    restart: unless-stopped
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana.password
      GF_PLUGINS_PREINSTALL_SYNC: grafana-clickhouse-datasource@4.11.2
    secrets: [grafana.password, clickhouse-reader.password]
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - grafana:/var/lib/grafana
      - ../grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ../grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ../grafana/dashboards:/etc/grafana/dashboards:ro
    healthcheck:
      <<: *probe
      test: [CMD, wget, -q, -O, /dev/null, "http://grafana:3000/api/health"]

volumes:
  nats:
  clickhouse:
  spool:
  socket:
  archive:
  records:
  prometheus:
  grafana:

secrets:
  access.conf: {file: secrets/access.conf}
  ca.crt: {file: secrets/ca.crt}
  nats.crt: {file: secrets/nats.crt}
  nats.key: {file: secrets/nats.key}
  admin.nkey: {file: secrets/admin.nkey}
  reader.nkey: {file: secrets/reader.nkey}
  collector.nkey: {file: secrets/collector.nkey}
  chainer.nkey: {file: secrets/chainer.nkey}
  exporter.nkey: {file: secrets/exporter.nkey}
  syncer.nkey: {file: secrets/syncer.nkey}
  signing.key: {file: secrets/signing.key}
  verify.key: {file: secrets/verify.key}
  syncer.token: {file: secrets/syncer.token}
  grafana.password: {file: secrets/grafana.password}
  clickhouse-admin.password: {file: secrets/clickhouse-admin.password}
  clickhouse-exporter.password: {file: secrets/clickhouse-exporter.password}
  clickhouse-reader.password: {file: secrets/clickhouse-reader.password}
  clickhouse-users.sql: {file: secrets/clickhouse-users.sql}
