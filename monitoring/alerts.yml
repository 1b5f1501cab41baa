# Prometheus alert rules for servers that run with --metrics. The thresholds are a starting point.
groups:
  - name: embercache
    rules:
      - alert: EmbercacheDown
        expr: up == 0 and on (instance, job) present_over_time(embercache_version[1d])
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: Its clients are missing, or waiting. See journalctl -u memcached.

      - alert: EmbercacheHitRatioFell
        expr: |
          (
            sum by (instance) (rate(memcached_commands_total{command="get",status="hit"}[10m]))
            / sum by (instance) (rate(memcached_commands_total{command="get"}[10m]))
          ) < 0.8 * (
            sum by (instance) (rate(memcached_commands_total{command="get",status="hit"}[6h]))
            / sum by (instance) (rate(memcached_commands_total{command="get"}[6h]))
          )
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} hits a fifth less often than in the last six hours"
          description: Look for a flush, a cold start, or keys that have changed.

      - alert: EmbercacheShortOfMemory
        expr: |
          embercache_sizing_hit_ratio{memory_percent="200"}
          - ignoring (memory_percent) embercache_sizing_hit_ratio{memory_percent="100"} > 0.1
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} would hit ten points more often with twice the memory"
          description: Raise -m, or try -o compress or a flash tier.

      - alert: EmbercacheConnectionsNearLimit
        expr: memcached_current_connections / memcached_max_connections > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has over 90% of the connections that -c allows"
          description: Raise -c, or look for clients that leak connections.

      - alert: EmbercacheRejectsConnections
        expr: rate(memcached_connections_rejected_total[5m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is turning clients away"
          description: Raise -c, and the limit on descriptors.

      - alert: EmbercacheRefusesStores
        expr: rate(memcached_item_no_memory_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses stores for lack of memory"
          description: Raise -m, or drop -M.

      - alert: EmbercacheSlow
        expr: |
          histogram_quantile(0.99, sum by (instance, le) (rate(embercache_command_duration_seconds_bucket[5m]))) > 0.025
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} takes over 25 ms for one command in a hundred"
          description: Look at its CPU, its flash reads and stats hotkeys.

      - alert: EmbercacheUpgradeFailed
        expr: increase(embercache_upgrades_failed_total[1h]) > 0 unless increase(embercache_upgrades_total[1h]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} still runs its old binary and settings"
          description: Its log says why, after the words "not upgrading".

      - alert: EmbercacheFlashFails
        expr: |
          increase(embercache_flash_io_errors_total[10m]) + increase(embercache_flash_bad_checksums_total[10m]) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has a disk that fails reads or writes"
          description: Check the disk, and whether it is full.

      - alert: EmbercacheFlashTooSlow
        expr: rate(embercache_flash_dropped_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} evicts faster than its disk can write"
          description: Raise ext_item_size, or use a faster disk.

      - alert: EmbercacheFlashIndexFull
        expr: increase(embercache_flash_pages_evicted_for_index_total[1h]) > 0
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} drops flash pages because its index is full"
          description: Raise -m or ext_index_limit.
