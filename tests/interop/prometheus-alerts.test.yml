# Each alert fires for the instance "bad" and not for "good".
rule_files:
  - ../../deploy/prometheus-alerts.yml
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="mayfly",instance="bad"}', values: 0x40}
      - {series: 'up{job="mayfly",instance="good"}', values: 1x40}
    alert_rule_test:
      - eval_time: 35m
        alertname: MayflyDown
        exp_alerts:
          - exp_labels: {job: mayfly, instance: bad, severity: critical}
            exp_annotations:
              summary: Mayfly does not answer.
  - interval: 1m
    input_series:
      - {series: 'mayfly_refused_writes_total{job="mayfly",instance="bad"}', values: 0+5x40}
      - {series: 'mayfly_refused_writes_total{job="mayfly",instance="good"}', values: 7x40}
    alert_rule_test:
      - eval_time: 35m
        alertname: MayflyRefusesWrites
        exp_alerts:
          - exp_labels: {job: mayfly, instance: bad, severity: critical}
            exp_annotations:
              summary: Writes get -OOM. MEMORY DOCTOR says why.
  - interval: 1m
    input_series:
      - {series: 'redis_keyspace_misses_total{job="mayfly",instance="bad"}', values: 0+6000x40}
      - {series: 'redis_keyspace_misses_total{job="mayfly",instance="good"}', values: 0+600x40}
      - {series: 'redis_keyspace_hits_total{job="mayfly",instance="bad"}', values: 0+4000x40}
      - {series: 'redis_keyspace_hits_total{job="mayfly",instance="good"}', values: 0+9000x40}
      - {series: 'mayfly_build_info{job="mayfly",instance="bad"}', values: 1x40}
      - {series: 'mayfly_build_info{job="mayfly",instance="good"}', values: 1x40}
    alert_rule_test:
      - eval_time: 35m
        alertname: MayflyHitRateLow
        exp_alerts:
          - exp_labels: {job: mayfly, instance: bad, severity: warning}
            exp_annotations:
              summary: Most reads miss. CACHE DOCTOR says why.
  - interval: 1m
    input_series:
      - {series: 'mayfly_curve_miss_ratio{job="mayfly",instance="bad",scale="1"}', values: 0.4x40}
      - {series: 'mayfly_curve_miss_ratio{job="mayfly",instance="good",scale="1"}', values: 0.4x40}
      - {series: 'mayfly_curve_miss_ratio{job="mayfly",instance="bad",scale="2"}', values: 0.2x40}
      - {series: 'mayfly_curve_miss_ratio{job="mayfly",instance="good",scale="2"}', values: 0.38x40}
    alert_rule_test:
      - eval_time: 35m
        alertname: MayflyNeedsMemory
        exp_alerts:
          - exp_labels: {job: mayfly, instance: bad, severity: info}
            exp_annotations:
              summary: Twice the memory would raise the hit rate by over 10 points.
  - interval: 1m
    input_series:
      - {series: 'mayfly_command_duration_seconds_bucket{job="mayfly",instance="bad",le="0.004"}', values: 0+90x40}
      - {series: 'mayfly_command_duration_seconds_bucket{job="mayfly",instance="good",le="0.004"}', values: 0+100x40}
      - {series: 'mayfly_command_duration_seconds_bucket{job="mayfly",instance="bad",le="0.064"}', values: 0+100x40}
      - {series: 'mayfly_command_duration_seconds_bucket{job="mayfly",instance="good",le="0.064"}', values: 0+100x40}
      - {series: 'mayfly_command_duration_seconds_bucket{job="mayfly",instance="bad",le="+Inf"}', values: 0+100x40}
      - {series: 'mayfly_command_duration_seconds_bucket{job="mayfly",instance="good",le="+Inf"}', values: 0+100x40}
    alert_rule_test:
      - eval_time: 35m
        alertname: MayflySlowCommands
        exp_alerts:
          - exp_labels: {job: mayfly, instance: bad, severity: warning}
            exp_annotations:
              summary: Over 1% of commands take more than 10 ms. SLOWLOG GET shows which.
  - interval: 1m
    input_series:
      - {series: 'redis_aof_last_write_status{job="mayfly",instance="bad"}', values: 0x40}
      - {series: 'redis_aof_last_write_status{job="mayfly",instance="good"}', values: 1x40}
      - {series: 'redis_rdb_last_bgsave_status{job="mayfly",instance="bad"}', values: 1x40}
      - {series: 'redis_rdb_last_bgsave_status{job="mayfly",instance="good"}', values: 1x40}
      - {series: 'mayfly_build_info{job="mayfly",instance="bad"}', values: 1x40}
      - {series: 'mayfly_build_info{job="mayfly",instance="good"}', values: 1x40}
    alert_rule_test:
      - eval_time: 35m
        alertname: MayflyCannotPersist
        exp_alerts:
          - exp_labels: {job: mayfly, instance: bad, severity: critical}
            exp_annotations:
              summary: The last snapshot or write to the AOF failed. The log says why.
  - interval: 1m
    input_series:
      - {series: 'redis_master_link_up{job="mayfly",instance="bad"}', values: 0x40}
      - {series: 'redis_master_link_up{job="mayfly",instance="good"}', values: 1x40}
      - {series: 'mayfly_build_info{job="mayfly",instance="bad"}', values: 1x40}
      - {series: 'mayfly_build_info{job="mayfly",instance="good"}', values: 1x40}
    alert_rule_test:
      - eval_time: 35m
        alertname: MayflyReplicaOutOfSync
        exp_alerts:
          - exp_labels: {job: mayfly, instance: bad, severity: warning}
            exp_annotations:
              summary: The replica is not in sync with its primary. See INFO replication.
