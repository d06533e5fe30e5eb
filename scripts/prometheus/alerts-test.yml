# promtool test rules scripts/prometheus/alerts-test.yml
# In each test, the instance `sick` must raise the alert and `well` must not.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="ebbcache", instance="sick"}', values: 1 1 0 0 0 }
      - { series: 'up{job="ebbcache", instance="well"}', values: 1 1 1 1 0 }
    alert_rule_test:
      - alertname: EbbcacheDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: { job: ebbcache, instance: sick, severity: critical }
            exp_annotations: { summary: sick does not answer. }

  - interval: 1m
    input_series:
      - series: memcached_commands_total{job="ebbcache", instance="sick", command="get", status="hit"}
        values: 0+900x90 81500+500x30
      - series: memcached_commands_total{job="ebbcache", instance="sick", command="get", status="miss"}
        values: 0+100x90 9500+500x30
      # A ratio that has always been low is no news.
      - series: memcached_commands_total{job="ebbcache", instance="well", command="get", status="hit"}
        values: 0+300x121
      - series: memcached_commands_total{job="ebbcache", instance="well", command="get", status="miss"}
        values: 0+700x121
    alert_rule_test:
      - { alertname: EbbcacheHitRatioFell, eval_time: 90m, exp_alerts: [] }
      - alertname: EbbcacheHitRatioFell
        eval_time: 110m
        exp_alerts:
          - exp_labels: { job: ebbcache, instance: sick, severity: warning }
            exp_annotations: { summary: The hit ratio of sick fell to 50%. }

  - interval: 1m
    input_series:
      - { series: 'memcached_item_no_memory_total{job="ebbcache", instance="sick"}', values: 0+5x10 }
      - { series: 'memcached_item_no_memory_total{job="ebbcache", instance="well"}', values: 7+0x10 }
    alert_rule_test:
      - alertname: EbbcacheRefusesWrites
        eval_time: 10m
        exp_alerts:
          - exp_labels: { job: ebbcache, instance: sick, severity: warning }
            exp_annotations: { summary: sick refuses writes for lack of memory. }

  - interval: 1m
    input_series:
      - series: ebbcache_items_evicted_fresh_total{job="ebbcache", instance="sick"}
        values: 0+0x5 3+0x25
      # Evictions of long ago, and then a restart.
      - series: ebbcache_items_evicted_fresh_total{job="ebbcache", instance="well"}
        values: 7+0x5 0+0x25
    alert_rule_test:
      - alertname: EbbcacheEvictsFreshItems
        eval_time: 10m
        exp_alerts:
          - exp_labels: { job: ebbcache, instance: sick, severity: warning }
            exp_annotations:
              summary: sick evicts items that were just used, so its -m is too small.
      - { alertname: EbbcacheEvictsFreshItems, eval_time: 30m, exp_alerts: [] }

  - interval: 1m
    input_series:
      - { series: 'memcached_current_connections{job="ebbcache", instance="sick"}', values: 950+0x10 }
      - { series: 'memcached_max_connections{job="ebbcache", instance="sick"}', values: 1000+0x10 }
      - { series: 'memcached_current_connections{job="ebbcache", instance="well"}', values: 950+0x10 }
      - { series: 'memcached_max_connections{job="ebbcache", instance="well"}', values: 4000+0x10 }
    alert_rule_test:
      - alertname: EbbcacheNearConnectionLimit
        eval_time: 10m
        exp_alerts:
          - exp_labels: { job: ebbcache, instance: sick, severity: warning }
            exp_annotations: { summary: sick uses 95% of its connections. }

  - interval: 1m
    input_series:
      - series: ebbcache_turn_duration_seconds_bucket{job="ebbcache", instance="sick", le="0.001024"}
        values: 0+950x20
      - series: ebbcache_turn_duration_seconds_count{job="ebbcache", instance="sick"}
        values: 0+1000x20
      - series: ebbcache_turn_duration_seconds_bucket{job="ebbcache", instance="well", le="0.001024"}
        values: 0+999x20
      - series: ebbcache_turn_duration_seconds_count{job="ebbcache", instance="well"}
        values: 0+1000x20
    alert_rule_test:
      - alertname: EbbcacheSlowTurns
        eval_time: 20m
        exp_alerts:
          - exp_labels: { job: ebbcache, instance: sick, severity: warning }
            exp_annotations: { summary: 5% of the turns of sick take over 1 ms. }
