CREATE DATABASE audit;
CREATE TABLE audit.events
(
    `time` DateTime64(9, 'UTC') CODEC(Delta(8), LZ4),
    `host` LowCardinality(String),
    `log_id` UInt64,
    `seq` UInt64 CODEC(Delta(8), LZ4),
    `id` UInt64 CODEC(Delta(8), LZ4),
    `type` Int32,
    `actor` LowCardinality(String),
    `action` LowCardinality(String),
    `target` String,
    `outcome` Enum8('success' = 0, 'failure' = 1, 'denied' = 2, 'error' = 3),
    `message` String,
    `correlation_id` String,
    `fields` Map(LowCardinality(String), String),
    `timestamp` UInt64 CODEC(Delta(8), LZ4),
    `hash` FixedString(64) CODEC(NONE),
    `prev_hash` FixedString(64) CODEC(NONE),
    `ticket_issued` Int64 EPHEMERAL toInt64(now()),
    `ticket_age` Int32 MATERIALIZED toInt32(toInt64(nowInBlock()) - ticket_issued),
    INDEX by_time time TYPE minmax GRANULARITY 1,
    INDEX by_actor actor TYPE bloom_filter(0.01) GRANULARITY 1,
    INDEX by_correlation_id correlation_id TYPE bloom_filter(0.01) GRANULARITY 1,
    CONSTRAINT ticket_is_fresh CHECK ticket_age <= 300
)
ENGINE = MergeTree
PARTITION BY toYYYYMM(time)
ORDER BY (host, log_id, id)
SETTINGS non_replicated_deduplication_window = 100000, auto_statistics_types = '', min_bytes_for_wide_part = 134217728, ratio_of_defaults_for_sparse_serialization = 1, max_compress_block_size = 131072, merge_selector_base = 16, fsync_after_insert = 1, fsync_part_directory = 1, min_rows_to_fsync_after_merge = 1, index_granularity = 8192;
CREATE TABLE audit.schema_versions
(
    `version` UInt32
)
ENGINE = MergeTree
ORDER BY version
SETTINGS index_granularity = 8192;
INSERT INTO audit.schema_versions VALUES (1);
INSERT INTO audit.events VALUES ('2026-03-14 12:00:00.000000001','web-1',42,1,0,10000,'alice','log','sshd','success','hello','',{'MESSAGE':'hello','RAW':'\0\xff','TAG':'b','TAG':'a'},1773489600000000001,'cd4df34936ec76faf62c4413781ede803a49b55fd52ce28ebf4b388e86ae9789','0000000000000000000000000000000000000000000000000000000000000000'),('2026-03-14 12:00:00.000000000','web-1',42,2,1,10001,'bob','stop','','error','','c1',{'FEZ_CORRELATION_ID':'c1'},1773489600000000002,'b2231f4f161237184e39f326004977b7f6f77a2d4d4c889b93de6bc4525adf90','cd4df34936ec76faf62c4413781ede803a49b55fd52ce28ebf4b388e86ae9789');
