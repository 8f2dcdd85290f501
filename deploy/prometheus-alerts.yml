# Prometheus alert rules. MayflyDown expects the scrape job to be named "mayfly".
groups:
  - name: mayfly
    rules:
      - alert: MayflyDown
        expr: >-
          up{job="mayfly"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: Mayfly does not answer.
      - alert: MayflyRefusesWrites
        expr: >-
          increase(mayfly_refused_writes_total[5m]) > 0
        labels:
          severity: critical
        annotations:
          summary: Writes get -OOM. MEMORY DOCTOR says why.
      - alert: MayflyHitRateLow
        expr: >-
          rate(redis_keyspace_misses_total[10m]) > (rate(redis_keyspace_hits_total[10m]) + 1)
          and on (job, instance) mayfly_build_info
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Most reads miss. CACHE DOCTOR says why.
      - alert: MayflyNeedsMemory
        expr: >-
          mayfly_curve_miss_ratio{scale="1"} - ignoring (scale) mayfly_curve_miss_ratio{scale="2"} > 0.1
        for: 30m
        labels:
          severity: info
        annotations:
          summary: Twice the memory would raise the hit rate by over 10 points.
      - alert: MayflySlowCommands
        expr: >-
          histogram_quantile(0.99, sum by (job, instance, le) (rate(mayfly_command_duration_seconds_bucket[5m]))) > 0.01
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Over 1% of commands take more than 10 ms. SLOWLOG GET shows which.
      - alert: MayflyCannotPersist
        expr: >-
          (redis_rdb_last_bgsave_status == 0 or redis_aof_last_write_status == 0)
          and on (job, instance) mayfly_build_info
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: The last snapshot or write to the AOF failed. The log says why.
      - alert: MayflyReplicaOutOfSync
        expr: >-
          redis_master_link_up == 0 and on (job, instance) mayfly_build_info
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The replica is not in sync with its primary. See INFO replication.
