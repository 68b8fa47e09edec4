CREATE VIEW IF NOT EXISTS audit.changes{{.OnCluster}} AS
SELECT finished AS time, host, actor, operation, target, result AS outcome, error, started,
    (toUnixTimestamp64Nano(finished) - toUnixTimestamp64Nano(started)) / 1e6 AS duration_ms, correlation_id
FROM (
    WITH endsWith(action, '.attempt') AS attempt
    SELECT host, correlation_id, actor, target, if(attempt, left(action, -8), action) AS operation,
        minIfOrNull(time, attempt) AS started,
        maxIf(time, NOT attempt) AS finished,
        argMaxIf(outcome, time, NOT attempt) AS result,
        argMaxIf(fields['FEZ_ERROR'], time, NOT attempt) AS error
    FROM audit.events
    WHERE type = {{.TypeFez}}
    -- A record without a correlation id stands alone.
    GROUP BY host, correlation_id, actor, target, operation, empty(correlation_id) * log_id, empty(correlation_id) * id
    HAVING countIf(NOT attempt) > 0
);

CREATE VIEW IF NOT EXISTS audit.unfinished_attempts{{.OnCluster}} AS
SELECT time, host, actor, left(action, -8) AS operation, target, correlation_id
FROM audit.events
WHERE type = {{.TypeFez}} AND endsWith(action, '.attempt')
    AND sipHash128(host, correlation_id, actor, target, operation) NOT IN (
        SELECT sipHash128(host, correlation_id, actor, target, action)
        FROM audit.events
        WHERE type = {{.TypeFez}} AND NOT endsWith(action, '.attempt') AND notEmpty(correlation_id)
    );

CREATE VIEW IF NOT EXISTS audit.logins{{.OnCluster}} AS
SELECT time, host, actor, target, outcome, fields['AUDITLINE_SOURCE_ADDRESS'] AS source,
    fields['AUDITLINE_METHOD'] AS method, message
FROM audit.events
WHERE action = 'login';

CREATE VIEW IF NOT EXISTS audit.failed_logins_by_source{{.OnCluster}} AS
SELECT fields['AUDITLINE_SOURCE_ADDRESS'] AS source, countIf(action = 'login') AS failures,
    -- sshd reports these beside a failed login, or alone when only keys were tried.
    countIf(action != 'login') AS refusals,
    uniqExact(host) AS hosts, arraySort(groupUniqArray(100)(actor)) AS actors,
    min(time) AS first_seen, max(time) AS last_seen
FROM audit.events
WHERE action IN ('login', 'login.unknown-user', 'login.abort', 'login.refuse') AND NOT (action = 'login' AND outcome = 'success')
GROUP BY source
ORDER BY failures + refusals DESC, source;

CREATE VIEW IF NOT EXISTS audit.privilege_use{{.OnCluster}} AS
SELECT time, host, actor, action, fields['AUDITLINE_AS_USER'] AS as_user, target, outcome,
    fields['AUDITLINE_REASON'] AS reason, message
FROM audit.events
WHERE action IN ('sudo', 'su', 'pkexec');

CREATE VIEW IF NOT EXISTS audit.activity_by_actor{{.OnCluster}} AS
SELECT actor, count() AS events, countIf(outcome != 'success') AS failures, uniqExact(host) AS hosts,
    min(time) AS first_seen, max(time) AS last_seen
FROM audit.events
GROUP BY actor
ORDER BY events DESC, actor;

CREATE VIEW IF NOT EXISTS audit.hosts{{.OnCluster}} AS
SELECT host, count() AS events, min(time) AS first_seen,
    -- One event from a clock that ran ahead must not hide a silence.
    maxIf(time, time <= now() + INTERVAL 5 MINUTE) AS last_seen,
    greatest(dateDiff('second', last_seen, now()), 0) AS silent_seconds
FROM audit.events
GROUP BY host
ORDER BY host;

CREATE VIEW IF NOT EXISTS audit.silent_hosts{{.OnCluster}} AS
SELECT host, last_seen, silent_seconds, events
FROM audit.hosts
WHERE silent_seconds > 3600
ORDER BY silent_seconds DESC, host;

CREATE VIEW IF NOT EXISTS audit.gaps{{.OnCluster}} AS
SELECT host, log_id, previous + 1 AS first_seq, toUInt64(seq - 1) AS last_seq, toUInt64(seq - previous - 1) AS missing, time AS resumed
FROM (
    SELECT host, log_id, seq, time,
        lagInFrame(seq, 1, toUInt64(0)) OVER (PARTITION BY host, log_id ORDER BY seq ROWS BETWEEN 1 PRECEDING AND CURRENT ROW) AS previous,
        min(id) OVER (PARTITION BY host, log_id) AS first_id
    FROM audit.events
    WHERE (host, log_id) IN (
        SELECT host, log_id FROM audit.events GROUP BY host, log_id
        HAVING max(seq) - if(min(id) = 0, 1, min(seq)) + 1 != count()
    )
)
-- A log whose first records have expired has no gap before the rest.
WHERE seq > previous + 1 AND (previous > 0 OR first_id = 0)
ORDER BY host, log_id, first_seq;

CREATE VIEW IF NOT EXISTS audit.losses{{.OnCluster}} AS
SELECT time, host, log_id, seq, target AS reason, toUInt64OrNull(fields['LOSS_COUNT']) AS lost, message
FROM audit.events
WHERE type = {{.TypeLoss}};
