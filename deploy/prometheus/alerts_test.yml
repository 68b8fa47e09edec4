# Run with: promtool test rules alerts_test.yml
# Each alert has one case in which it fires, and one near miss.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: AuditlineStageDown fires
    interval: 1m
    input_series:
      - {series: 'up{job="auditline",instance="a"}', values: '1x20 0x20'}
    alert_rule_test:
      - eval_time: 25m
        alertname: AuditlineStageDown
        exp_alerts:
          - exp_labels: {job: auditline, instance: a, severity: critical}
            exp_annotations: {summary: 'a does not answer.'}
  - name: AuditlineStageDown fires in a shared job
    interval: 1m
    input_series:
      - {series: 'up{job="pods",instance="a"}', values: '1x10 0x30'}
      - {series: 'up{job="pods",instance="b"}', values: '1x10 0x30'}
      - {series: 'auditline_build_info{job="pods",instance="a",stage="syncer"}', values: '1x10 stale'}
    alert_rule_test:
      - eval_time: 25m
        alertname: AuditlineStageDown
        exp_alerts:
          - exp_labels: {job: pods, instance: a, severity: critical}
            exp_annotations: {summary: 'a does not answer.'}
  - name: AuditlineStageDown stays quiet
    interval: 1m
    input_series:
      - {series: 'up{job="auditline",instance="a"}', values: '1x23 0 0 1x20'}
      - {series: 'up{job="node",instance="b"}', values: '0x40'}
    alert_rule_test:
      - {eval_time: 25m, alertname: AuditlineStageDown, exp_alerts: []}
  - name: AuditlineStageNotReady fires
    interval: 1m
    input_series:
      - {series: 'auditline_ready{job="auditline",instance="a",stage="exporter"}', values: '1x10 0x30'}
    alert_rule_test:
      - eval_time: 25m
        alertname: AuditlineStageNotReady
        exp_alerts:
          - exp_labels: {job: auditline, instance: a, stage: exporter, severity: critical}
            exp_annotations: {summary: 'The exporter on a accepts no work.'}
  - name: AuditlineStageNotReady stays quiet
    interval: 1m
    input_series:
      - {series: 'auditline_ready{job="auditline",instance="a",stage="exporter"}', values: '1x22 0x3 1x10'}
    alert_rule_test:
      - {eval_time: 25m, alertname: AuditlineStageNotReady, exp_alerts: []}
  - name: AuditlineNoChainer fires
    interval: 1m
    input_series:
      - {series: 'auditline_sink_partitions{job="auditline",instance="a",sink="archive"}', values: '16x10 stale'}
      - {series: 'auditline_sink_partitions{job="auditline",instance="a",sink="records"}', values: '16x40'}
    alert_rule_test:
      - eval_time: 25m
        alertname: AuditlineNoChainer
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: 'No chainer is working, so nothing is chained.'}
  - name: AuditlineNoChainer stays quiet
    interval: 1m
    input_series:
      - {series: 'auditline_sink_partitions{job="auditline",instance="a",sink="archive"}', values: '16x40'}
      - {series: 'auditline_sink_partitions{instance="b",sink="archive"}', values: '0x40'}
    alert_rule_test:
      - {eval_time: 25m, alertname: AuditlineNoChainer, exp_alerts: []}
  - name: AuditlineNotSigning fires
    interval: 1m
    input_series:
      - {series: 'auditline_chainer_signing{job="auditline",instance="a"}', values: '0x40'}
    alert_rule_test:
      - eval_time: 25m
        alertname: AuditlineNotSigning
        exp_alerts:
          - exp_labels: {job: auditline, instance: a, severity: critical}
            exp_annotations: {summary: 'The chainer on a has no signing key.'}
  - name: AuditlineNotSigning stays quiet
    interval: 1m
    input_series:
      - {series: 'auditline_chainer_signing{job="auditline",instance="a"}', values: '1x40'}
    alert_rule_test:
      - {eval_time: 25m, alertname: AuditlineNotSigning, exp_alerts: []}
  - name: AuditlineSinkLagging fires
    interval: 1m
    input_series:
      - {series: 'auditline_sink_lag_seconds{job="auditline",instance="a",sink="records"}', values: '0+60x40'}
    alert_rule_test:
      - eval_time: 25m
        alertname: AuditlineSinkLagging
        exp_alerts:
          - exp_labels: {job: auditline, sink: records, severity: warning}
            exp_annotations: {summary: 'The records sink is more than five minutes behind.'}
  - name: AuditlineSinkLagging stays quiet
    interval: 1m
    input_series:
      - {series: 'auditline_sink_lag_seconds{job="auditline",instance="a",sink="records"}', values: '200x40'}
    alert_rule_test:
      - {eval_time: 25m, alertname: AuditlineSinkLagging, exp_alerts: []}
  - name: AuditlineInsertsFailing fires
    interval: 1m
    input_series:
      - {series: 'auditline_exporter_insert_failures_total{job="auditline",instance="a"}', values: '0+30x40'}
    alert_rule_test:
      - eval_time: 25m
        alertname: AuditlineInsertsFailing
        exp_alerts:
          - exp_labels: {job: auditline, instance: a, severity: warning}
            exp_annotations: {summary: 'Inserts into ClickHouse keep failing on a.'}
  - name: AuditlineInsertsFailing stays quiet
    interval: 1m
    input_series:
      - {series: 'auditline_exporter_insert_failures_total{job="auditline",instance="a"}', values: '0x23 3x20'}
    alert_rule_test:
      - {eval_time: 25m, alertname: AuditlineInsertsFailing, exp_alerts: []}
  - name: AuditlineStreamNearlyFull fires
    interval: 1m
    input_series:
      - {series: 'auditline_stream_bytes{job="auditline",instance="a",stream="CHAINED"}', values: '90x40'}
      - {series: 'auditline_stream_limit_bytes{job="auditline",instance="a",stream="CHAINED"}', values: '100x40'}
    alert_rule_test:
      - eval_time: 25m
        alertname: AuditlineStreamNearlyFull
        exp_alerts:
          - exp_labels: {job: auditline, stream: CHAINED, severity: critical}
            exp_annotations: {summary: 'CHAINED is more than 80% full.'}
  - name: AuditlineStreamNearlyFull stays quiet
    interval: 1m
    input_series:
      - {series: 'auditline_stream_bytes{job="auditline",instance="a",stream="CHAINED"}', values: '60x40'}
      - {series: 'auditline_stream_limit_bytes{job="auditline",instance="a",stream="CHAINED"}', values: '100x40'}
      - {series: 'auditline_stream_bytes{job="auditline",instance="a",stream="DEAD"}', values: '99x40'}
      - {series: 'auditline_stream_limit_bytes{job="auditline",instance="a",stream="DEAD"}', values: '100x40'}
    alert_rule_test:
      - {eval_time: 25m, alertname: AuditlineStreamNearlyFull, exp_alerts: []}
  - name: AuditlineCheckpointStale fires
    interval: 1m
    input_series:
      - {series: 'auditline_chainer_archive_last_checkpoint_timestamp_seconds{job="auditline",instance="a"}', values: '300x40'}
      - {series: 'auditline_chainer_events_total{job="auditline",instance="a"}', values: '0+10x40'}
    alert_rule_test:
      - eval_time: 25m
        alertname: AuditlineCheckpointStale
        exp_alerts:
          - exp_labels: {job: auditline, instance: a, severity: critical}
            exp_annotations: {summary: 'The chainer on a chains events but writes no checkpoint.'}
  - name: AuditlineCheckpointStale stays quiet
    interval: 1m
    input_series:
      - {series: 'auditline_chainer_archive_last_checkpoint_timestamp_seconds{job="auditline",instance="a"}', values: '300x40'}
      - {series: 'auditline_chainer_events_total{job="auditline",instance="a"}', values: '0+10x5 50x35'}
      - {series: 'auditline_chainer_archive_last_checkpoint_timestamp_seconds{instance="b"}', values: '0+60x40'}
      - {series: 'auditline_chainer_events_total{instance="b"}', values: '0+10x40'}
    alert_rule_test:
      - {eval_time: 25m, alertname: AuditlineCheckpointStale, exp_alerts: []}
  - name: AuditlineHostsSilent fires
    interval: 1m
    input_series:
      - {series: 'auditline_chainer_hosts{job="auditline",instance="a",state="silent"}', values: '2x40'}
    alert_rule_test:
      - eval_time: 25m
        alertname: AuditlineHostsSilent
        exp_alerts:
          - exp_labels: {job: auditline, state: silent, severity: warning}
            exp_annotations: {summary: 'Some collectors are silent; auditline status names them.'}
  - name: AuditlineHostsSilent stays quiet
    interval: 1m
    input_series:
      - {series: 'auditline_chainer_hosts{job="auditline",instance="a",state="live"}', values: '9x40'}
      - {series: 'auditline_chainer_hosts{job="auditline",instance="a",state="stopped"}', values: '0x22 1x2 0x20'}
    alert_rule_test:
      - {eval_time: 25m, alertname: AuditlineHostsSilent, exp_alerts: []}
  - name: AuditlineHostsWaiting fires
    interval: 1m
    input_series:
      - {series: 'auditline_chainer_hosts{job="auditline",instance="a",state="waiting"}', values: '1x40'}
    alert_rule_test:
      - eval_time: 25m
        alertname: AuditlineHostsWaiting
        exp_alerts:
          - exp_labels: {job: auditline, severity: critical}
            exp_annotations: {summary: 'Chainers hold back some hosts, since their heads are not sure.'}
  - name: AuditlineHostsWaiting stays quiet
    interval: 1m
    input_series:
      - {series: 'auditline_chainer_hosts{job="auditline",instance="a",state="waiting"}', values: '0x40'}
      - {series: 'auditline_chainer_hosts{job="auditline",instance="a",state="live"}', values: '9x40'}
    alert_rule_test:
      - {eval_time: 25m, alertname: AuditlineHostsWaiting, exp_alerts: []}
  - name: AuditlineSpoolFilling fires
    interval: 1m
    input_series:
      - {series: 'auditline_collector_spool_bytes{job="auditline",instance="a"}', values: '60x40'}
      - {series: 'auditline_collector_spool_limit_bytes{job="auditline",instance="a"}', values: '100x40'}
    alert_rule_test:
      - eval_time: 25m
        alertname: AuditlineSpoolFilling
        exp_alerts:
          - exp_labels: {job: auditline, instance: a, severity: warning}
            exp_annotations: {summary: 'The spool on a is more than half full.'}
  - name: AuditlineSpoolFilling stays quiet
    interval: 1m
    input_series:
      - {series: 'auditline_collector_spool_bytes{job="auditline",instance="a"}', values: '40x40'}
      - {series: 'auditline_collector_spool_limit_bytes{job="auditline",instance="a"}', values: '100x40'}
    alert_rule_test:
      - {eval_time: 25m, alertname: AuditlineSpoolFilling, exp_alerts: []}
  - name: AuditlineSpoolFull fires
    interval: 1m
    input_series:
      - {series: 'auditline_collector_spool_full{job="auditline",instance="a"}', values: '0x22 1 0x20'}
    alert_rule_test:
      - eval_time: 25m
        alertname: AuditlineSpoolFull
        exp_alerts:
          - exp_labels: {job: auditline, instance: a, severity: critical}
            exp_annotations: {summary: 'The spool on a is full.'}
  - name: AuditlineSpoolFull stays quiet
    interval: 1m
    input_series:
      - {series: 'auditline_collector_spool_full{job="auditline",instance="a"}', values: '0x10 1 0x30'}
    alert_rule_test:
      - {eval_time: 25m, alertname: AuditlineSpoolFull, exp_alerts: []}
  - name: AuditlineJournalUnreadable fires
    interval: 1m
    input_series:
      - {series: 'auditline_collector_journal_unreadable_files{job="auditline",instance="a"}', values: '1x40'}
    alert_rule_test:
      - eval_time: 25m
        alertname: AuditlineJournalUnreadable
        exp_alerts:
          - exp_labels: {job: auditline, instance: a, severity: warning}
            exp_annotations: {summary: 'The collector on a cannot open some journal files.'}
  - name: AuditlineJournalUnreadable stays quiet
    interval: 1m
    input_series:
      - {series: 'auditline_collector_journal_unreadable_files{job="auditline",instance="a"}', values: '0x20 1x2 0x20'}
    alert_rule_test:
      - {eval_time: 25m, alertname: AuditlineJournalUnreadable, exp_alerts: []}
  - name: AuditlineEventsLost fires
    interval: 1m
    input_series:
      - {series: 'auditline_chainer_loss_events_total{job="auditline",instance="a"}', values: '0x20 1x20'}
    alert_rule_test:
      - eval_time: 25m
        alertname: AuditlineEventsLost
        exp_alerts:
          - exp_labels: {job: auditline, instance: a, severity: critical}
            exp_annotations: {summary: 'A host has recorded a loss of events.'}
  - name: AuditlineEventsLost stays quiet
    interval: 1m
    input_series:
      - {series: 'auditline_chainer_loss_events_total{job="auditline",instance="a"}', values: '3x40'}
    alert_rule_test:
      - {eval_time: 25m, alertname: AuditlineEventsLost, exp_alerts: []}
  - name: AuditlineDeadLetters fires
    interval: 1m
    input_series:
      - {series: 'auditline_stream_messages{job="auditline",instance="a",stream="DEAD"}', values: '1x40'}
    alert_rule_test:
      - eval_time: 25m
        alertname: AuditlineDeadLetters
        exp_alerts:
          - exp_labels: {job: auditline, severity: warning}
            exp_annotations: {summary: 'Messages could not be read; auditline dead list shows them.'}
  - name: AuditlineDeadLetters stays quiet
    interval: 1m
    input_series:
      - {series: 'auditline_stream_messages{job="auditline",instance="a",stream="DEAD"}', values: '0x40'}
      - {series: 'auditline_stream_messages{job="auditline",instance="a",stream="RAW"}', values: '7x40'}
    alert_rule_test:
      - {eval_time: 25m, alertname: AuditlineDeadLetters, exp_alerts: []}
  - name: AuditlineBrokerLostWrites fires
    interval: 1m
    input_series:
      - {series: 'auditline_chainer_healed_events_total{job="auditline",instance="a"}', values: '_x20 40x20'}
    alert_rule_test:
      - eval_time: 25m
        alertname: AuditlineBrokerLostWrites
        exp_alerts:
          - exp_labels: {job: auditline, instance: a, severity: warning}
            exp_annotations: {summary: 'The broker lost events that it had acknowledged, and an archive put them back.'}
  - name: AuditlineBrokerLostWrites stays quiet
    interval: 1m
    input_series:
      - {series: 'auditline_chainer_healed_events_total{job="auditline",instance="a"}', values: '0x40'}
    alert_rule_test:
      - {eval_time: 25m, alertname: AuditlineBrokerLostWrites, exp_alerts: []}
  - name: AuditlineArchiveDamaged fires
    interval: 1m
    input_series:
      - {series: 'auditline_chainer_archive_damaged_segments_total{job="auditline",instance="a"}', values: '1x40'}
    alert_rule_test:
      - eval_time: 25m
        alertname: AuditlineArchiveDamaged
        exp_alerts:
          - exp_labels: {job: auditline, instance: a, severity: critical}
            exp_annotations: {summary: 'The chainer on a found committed segments changed or missing.'}
  - name: AuditlineArchiveDamaged stays quiet
    interval: 1m
    input_series:
      - {series: 'auditline_chainer_archive_damaged_segments_total{job="auditline",instance="a"}', values: '0x40'}
    alert_rule_test:
      - {eval_time: 25m, alertname: AuditlineArchiveDamaged, exp_alerts: []}
  - name: AuditlineChainContradicted fires
    interval: 1m
    input_series:
      - {series: 'auditline_chainer_unsound_logs_total{job="auditline",instance="a"}', values: '1x40'}
    alert_rule_test:
      - eval_time: 25m
        alertname: AuditlineChainContradicted
        exp_alerts:
          - exp_labels: {job: auditline, instance: a, severity: critical}
            exp_annotations: {summary: 'The broker contradicts the archive on a.'}
  - name: AuditlineChainContradicted stays quiet
    interval: 1m
    input_series:
      - {series: 'auditline_chainer_unsound_logs_total{job="auditline",instance="a"}', values: '0x40'}
    alert_rule_test:
      - {eval_time: 25m, alertname: AuditlineChainContradicted, exp_alerts: []}
  - name: AuditlineBatchesRefused fires
    interval: 1m
    input_series:
      - {series: 'auditline_chainer_refused_total{job="auditline",instance="a",reason="diverged"}', values: '0x20 1x20'}
    alert_rule_test:
      - eval_time: 25m
        alertname: AuditlineBatchesRefused
        exp_alerts:
          - exp_labels: {job: auditline, instance: a, reason: diverged, severity: warning}
            exp_annotations: {summary: 'A chainer refused batches: diverged.'}
  - name: AuditlineBatchesRefused stays quiet
    interval: 1m
    input_series:
      - {series: 'auditline_chainer_refused_total{job="auditline",instance="a",reason="gap"}', values: '0+1x40'}
    alert_rule_test:
      - {eval_time: 25m, alertname: AuditlineBatchesRefused, exp_alerts: []}
  - name: AuditlineSyncConflicts fires
    interval: 1m
    input_series:
      - {series: 'auditline_syncer_conflicts_total{job="auditline",instance="a"}', values: '0x20 1x20'}
    alert_rule_test:
      - eval_time: 25m
        alertname: AuditlineSyncConflicts
        exp_alerts:
          - exp_labels: {job: auditline, instance: a, severity: warning}
            exp_annotations: {summary: 'A peer offered other content for events that are already chained.'}
  - name: AuditlineSyncConflicts stays quiet
    interval: 1m
    input_series:
      - {series: 'auditline_syncer_conflicts_total{job="auditline",instance="a"}', values: '2x40'}
    alert_rule_test:
      - {eval_time: 25m, alertname: AuditlineSyncConflicts, exp_alerts: []}
  - name: AuditlineSyncDiverged fires
    interval: 1m
    input_series:
      - {series: 'auditline_syncer_diverged_logs{job="auditline",instance="a"}', values: '0x20 1x20'}
    alert_rule_test:
      - eval_time: 25m
        alertname: AuditlineSyncDiverged
        exp_alerts:
          - exp_labels: {job: auditline, severity: critical}
            exp_annotations: {summary: 'A peer has shown a different or shorter history.'}
  - name: AuditlineSyncDiverged stays quiet
    interval: 1m
    input_series:
      - {series: 'auditline_syncer_diverged_logs{job="auditline",instance="a"}', values: '1x10 0x30'}
    alert_rule_test:
      - {eval_time: 25m, alertname: AuditlineSyncDiverged, exp_alerts: []}
  - name: AuditlineSyncFailing fires
    interval: 1m
    input_series:
      - {series: 'auditline_syncer_last_success_timestamp_seconds{job="auditline",instance="a",peer="w"}', values: '60x40'}
      - {series: 'auditline_syncer_rounds_total{job="auditline",instance="a",peer="w",result="failure"}', values: '0+1x40'}
    alert_rule_test:
      - eval_time: 25m
        alertname: AuditlineSyncFailing
        exp_alerts:
          - exp_labels: {job: auditline, instance: a, peer: w, result: failure, severity: warning}
            exp_annotations: {summary: 'Syncing with w keeps failing.'}
  - name: AuditlineSyncFailing stays quiet
    interval: 1m
    input_series:
      - {series: 'auditline_syncer_last_success_timestamp_seconds{job="auditline",instance="a",peer="w"}', values: '0+60x40'}
      - {series: 'auditline_syncer_rounds_total{job="auditline",instance="a",peer="w",result="failure"}', values: '0+1x40'}
    alert_rule_test:
      - {eval_time: 25m, alertname: AuditlineSyncFailing, exp_alerts: []}
