CREATE DATABASE IF NOT EXISTS audit{{.OnCluster}};

CREATE TABLE IF NOT EXISTS audit.schema_versions{{.OnCluster}} (version UInt32)
ENGINE = {{.Engine "schema_versions"}} ORDER BY version;

CREATE TABLE IF NOT EXISTS audit.events{{.OnCluster}} (
    time           DateTime64(9, 'UTC') CODEC(Delta, LZ4),
    host           LowCardinality(String),
    log_id         UInt64,
    seq            UInt64 CODEC(Delta, LZ4),
    id             UInt64 CODEC(Delta, LZ4),
    type           Int32,
    actor          LowCardinality(String),
    action         LowCardinality(String),
    target         String,
    outcome        Enum8('success' = 0, 'failure' = 1, 'denied' = 2, 'error' = 3),
    message        String,
    correlation_id String,
    fields         Map(LowCardinality(String), String),
    timestamp      UInt64 CODEC(Delta, LZ4),
    hash           FixedString(64) CODEC(NONE),
    prev_hash      FixedString(64) CODEC(NONE),
    -- An insert may be delayed for any time, but not for longer than its
    -- deduplication token is remembered. SELECT * shows neither column.
    ticket_issued  Int64 EPHEMERAL toInt64(now()),
    ticket_age     Int32 MATERIALIZED toInt32(toInt64(nowInBlock()) - ticket_issued),
    CONSTRAINT ticket_is_fresh CHECK ticket_age <= 300,
    INDEX by_time time TYPE minmax GRANULARITY 1,
    INDEX by_actor actor TYPE bloom_filter(0.01) GRANULARITY 1,
    INDEX by_correlation_id correlation_id TYPE bloom_filter(0.01) GRANULARITY 1
)
ENGINE = {{.Engine "events"}}
PARTITION BY toYYYYMM(time)
ORDER BY (host, log_id, id)
SETTINGS
    {{if .Replicated -}}
    replicated_deduplication_window = 100000, replicated_deduplication_window_seconds = 3600,
    {{- else -}}
    non_replicated_deduplication_window = 100000,
    {{- end}}
    {{- range .Tuning}}
    {{.}},
    {{- end}}
    fsync_after_insert = 1, fsync_part_directory = 1, min_rows_to_fsync_after_merge = 1;
