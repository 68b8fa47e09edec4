# Alert rules for auditline. docs/operations.md says what to do about each.
groups:
  - name: auditline-stages
    rules:
      # A job may be shared with other programs, so a stage is also known by what it last served.
      - alert: AuditlineStageDown
        expr: >-
          up{job=~".*auditline.*"} == 0
          or (up == 0 and on (job, instance) last_over_time(auditline_build_info[1d]))
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.instance }} does not answer.'
      - alert: AuditlineStageNotReady
        expr: auditline_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: 'The {{ $labels.stage }} on {{ $labels.instance }} accepts no work.'
      - alert: AuditlineNoChainer
        expr: absent(auditline_sink_partitions{sink="archive"} > 0)
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: 'No chainer is working, so nothing is chained.'
      - alert: AuditlineNotSigning
        expr: auditline_chainer_signing == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: 'The chainer on {{ $labels.instance }} has no signing key.'
  - name: auditline-flow
    rules:
      - alert: AuditlineSinkLagging
        expr: max by (job, sink) (auditline_sink_lag_seconds) > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'The {{ $labels.sink }} sink is more than five minutes behind.'
      - alert: AuditlineInsertsFailing
        expr: rate(auditline_exporter_insert_failures_total[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'Inserts into ClickHouse keep failing on {{ $labels.instance }}.'
      - alert: AuditlineStreamNearlyFull
        expr: max by (job, stream) (auditline_stream_bytes{stream!="DEAD"} / auditline_stream_limit_bytes) > 0.8
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.stream }} is more than 80% full.'
      # An idle chainer has nothing to sign, so age alone means nothing.
      - alert: AuditlineCheckpointStale
        expr: >-
          time() - auditline_chainer_archive_last_checkpoint_timestamp_seconds > 300
          and increase(auditline_chainer_events_total[5m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: 'The chainer on {{ $labels.instance }} chains events but writes no checkpoint.'
  - name: auditline-hosts
    rules:
      - alert: AuditlineHostsSilent
        expr: sum by (job, state) (auditline_chainer_hosts{state=~"silent|stopped"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'Some collectors are {{ $labels.state }}; auditline status names them.'
      - alert: AuditlineHostsWaiting
        expr: sum by (job) (auditline_chainer_hosts{state="waiting"}) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: 'Chainers hold back some hosts, since their heads are not sure.'
      - alert: AuditlineSpoolFilling
        expr: auditline_collector_spool_bytes / auditline_collector_spool_limit_bytes > 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'The spool on {{ $labels.instance }} is more than half full.'
      - alert: AuditlineSpoolFull
        expr: max_over_time(auditline_collector_spool_full[5m]) == 1
        labels: {severity: critical}
        annotations:
          summary: 'The spool on {{ $labels.instance }} is full.'
      - alert: AuditlineJournalUnreadable
        expr: auditline_collector_journal_unreadable_files > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: 'The collector on {{ $labels.instance }} cannot open some journal files.'
  - name: auditline-loss
    rules:
      # The second half catches a count that was raised before the first scrape.
      - alert: AuditlineEventsLost
        expr: >-
          increase(auditline_chainer_loss_events_total[15m]) > 0
          or (auditline_chainer_loss_events_total > 0 unless auditline_chainer_loss_events_total offset 15m)
        labels: {severity: critical}
        annotations:
          summary: 'A host has recorded a loss of events.'
      - alert: AuditlineDeadLetters
        expr: max by (job) (auditline_stream_messages{stream="DEAD"}) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: 'Messages could not be read; auditline dead list shows them.'
      - alert: AuditlineBrokerLostWrites
        expr: >-
          increase(auditline_chainer_healed_events_total[15m]) > 0
          or (auditline_chainer_healed_events_total > 0 unless auditline_chainer_healed_events_total offset 15m)
        labels: {severity: warning}
        annotations:
          summary: 'The broker lost events that it had acknowledged, and an archive put them back.'
  - name: auditline-integrity
    rules:
      - alert: AuditlineArchiveDamaged
        expr: auditline_chainer_archive_damaged_segments_total > 0
        labels: {severity: critical}
        annotations:
          summary: 'The chainer on {{ $labels.instance }} found committed segments changed or missing.'
      - alert: AuditlineChainContradicted
        expr: auditline_chainer_unsound_logs_total > 0
        labels: {severity: critical}
        annotations:
          summary: 'The broker contradicts the archive on {{ $labels.instance }}.'
      # A gap only makes the collector send again.
      - alert: AuditlineBatchesRefused
        expr: increase(auditline_chainer_refused_total{reason!="gap"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: 'A chainer refused batches: {{ $labels.reason }}.'
      - alert: AuditlineSyncConflicts
        expr: >-
          increase(auditline_syncer_conflicts_total[15m]) > 0
          or (auditline_syncer_conflicts_total > 0 unless auditline_syncer_conflicts_total offset 15m)
        labels: {severity: warning}
        annotations:
          summary: 'A peer offered other content for events that are already chained.'
      - alert: AuditlineSyncDiverged
        expr: max by (job) (auditline_syncer_diverged_logs) > 0
        labels: {severity: critical}
        annotations:
          summary: 'A peer has shown a different or shorter history.'
      - alert: AuditlineSyncFailing
        expr: >-
          increase(auditline_syncer_rounds_total{result="failure"}[15m]) > 0
          and ignoring (result) time() - auditline_syncer_last_success_timestamp_seconds > 900
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'Syncing with {{ $labels.peer }} keeps failing.'
