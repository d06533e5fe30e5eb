# Alert rules for `ebbcache --metrics`. They expect the scrape job to be named ebbcache.
groups:
  - name: ebbcache
    rules:
      # The server reports memcached_up itself, so that is absent, and not 0, when it is down.
      - alert: EbbcacheDown
        expr: up{job="ebbcache"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: EbbcacheHitRatioFell
        expr: |
          instance:ebbcache_hit_ratio:rate5m
            < 0.8 * avg_over_time(instance:ebbcache_hit_ratio:rate5m[1h] offset 30m)
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The hit ratio of {{ $labels.instance }} fell to {{ $value | humanizePercentage }}."

      - alert: EbbcacheRefusesWrites
        expr: rate(memcached_item_no_memory_total{job="ebbcache"}[5m]) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} refuses writes for lack of memory."

      # With no `for`, as one lost lock or session is a wrong answer already.
      - alert: EbbcacheEvictsFreshItems
        expr: rate(ebbcache_items_evicted_fresh_total{job="ebbcache"}[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} evicts items that were just used, so its -m is too small."

      - alert: EbbcacheNearConnectionLimit
        expr: memcached_current_connections{job="ebbcache"} / memcached_max_connections > 0.9
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} uses {{ $value | humanizePercentage }} of its connections."

      - alert: EbbcacheSlowTurns
        expr: |
          1 - rate(ebbcache_turn_duration_seconds_bucket{job="ebbcache", le="0.001024"}[5m])
            / ignoring (le) rate(ebbcache_turn_duration_seconds_count[5m]) > 0.01
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of the turns of {{ $labels.instance }} take over 1 ms."

      # Only with at least one get a second, as the ratio of fewer says little.
      - record: instance:ebbcache_hit_ratio:rate5m
        expr: |
          sum without (command, status) (rate(memcached_commands_total{job="ebbcache", command="get", status="hit"}[5m]))
            / (sum without (command, status) (rate(memcached_commands_total{job="ebbcache", command="get"}[5m])) >= 1)
