-- Roles for database audit. Run this as an administrator, then give each user one:
--
--   CREATE USER exporter IDENTIFIED BY '...' DEFAULT ROLE auditline_insert;
--   CREATE USER analyst IDENTIFIED BY '...' DEFAULT ROLE auditline_read;
--
-- On a cluster whose users are not replicated, run it on every server.

-- For exporters with AUDITLINE_CLICKHOUSE_SKIP_MIGRATION=true. It can add rows,
-- and see which records are there, but not what they say.
CREATE ROLE IF NOT EXISTS auditline_insert;
GRANT INSERT, SELECT(host, log_id, id) ON audit.events TO auditline_insert;
GRANT SELECT ON audit.schema_versions TO auditline_insert;
GRANT SYSTEM SYNC REPLICA ON audit.events TO auditline_insert;

-- For analysts, Grafana and `auditline verify --clickhouse`.
CREATE ROLE IF NOT EXISTS auditline_read;
GRANT SELECT ON audit.* TO auditline_read;
