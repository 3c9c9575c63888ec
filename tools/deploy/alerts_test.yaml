# promtool test rules tools/deploy/alerts_test.yaml
rule_files: [alerts.yaml]

tests:
  - name: a node goes down, and later the other
    interval: 1m
    input_series:
      - {series: 'up{job="elcache", instance="a"}', values: 0x30}
      - {series: 'up{job="elcache", instance="b"}', values: 1x10 0x20}
      - {series: 'elcache_ready{job="elcache", instance="b"}', values: 1x10 stale}
    alert_rule_test:
      - {alertname: ElCacheNodeDown, eval_time: 4m, exp_alerts: []}
      - alertname: ElCacheNodeDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: elcache, instance: a, severity: warning}
            exp_annotations: {summary: "a does not answer."}
      - {alertname: ElCacheNoNodeReady, eval_time: 10m, exp_alerts: []}
      - alertname: ElCacheNoNodeReady
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: elcache, severity: critical}
            exp_annotations: {summary: "No node of elcache is ready."}

  - name: a long join is no split
    interval: 1m
    input_series:
      - {series: 'elcache_ready{job="elcache", instance="a"}', values: 0x40}
      - {series: 'elcache_ready{job="elcache", instance="b"}', values: 1x40}
      - {series: 'elcache_cluster_nodes_active{job="elcache", instance="a"}', values: 0x40}
      - {series: 'elcache_cluster_nodes_active{job="elcache", instance="b"}', values: 1x40}
    alert_rule_test:
      - {alertname: ElCacheClusterSplit, eval_time: 20m, exp_alerts: []}
      - {alertname: ElCacheNodeNotReady, eval_time: 20m, exp_alerts: []}
      - alertname: ElCacheNodeNotReady
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: elcache, instance: a, severity: warning}
            exp_annotations: {summary: "a has been joining or leaving for 30 minutes."}

  - name: a partition
    interval: 1m
    input_series:
      - {series: 'elcache_ready{job="elcache", instance="a"}', values: 1x20}
      - {series: 'elcache_ready{job="elcache", instance="b"}', values: 1x20}
      - {series: 'elcache_cluster_nodes_active{job="elcache", instance="a"}', values: 2x10 1x10}
      - {series: 'elcache_cluster_nodes_active{job="elcache", instance="b"}', values: 2x10 1x10}
    alert_rule_test:
      - {alertname: ElCacheClusterSplit, eval_time: 10m, exp_alerts: []}
      - alertname: ElCacheClusterSplit
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: elcache, severity: critical}
            exp_annotations: {summary: "Ready nodes of elcache do not see each other, so reads may be stale."}

  - name: only the node's own errors count, and only many
    interval: 1m
    input_series:
      - {series: 'elcache_get_latency_ms_count{job="elcache", instance="a"}', values: 0+900x20}
      - {series: 'elcache_get_latency_ms_count{job="elcache", instance="b"}', values: 0+900x20}
      - {series: 'elcache_put_latency_ms_count{job="elcache", instance="a"}', values: 0+100x20}
      - {series: 'elcache_put_latency_ms_count{job="elcache", instance="b"}', values: 0+100x20}
      - {series: 'elcache_request_errors_total{job="elcache", instance="a", code="unavailable"}', values: 0+20x20}
      - {series: 'elcache_request_errors_total{job="elcache", instance="b", code="unavailable"}', values: 0+5x20}
      - {series: 'elcache_request_errors_total{job="elcache", instance="b", code="unauthorized"}', values: 0+500x20}
    alert_rule_test:
      - alertname: ElCacheRequestErrors
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: elcache, instance: a, severity: critical}
            exp_annotations: {summary: "a fails over 1% of its requests."}

  - name: repair that shrinks is not stuck
    interval: 1m
    input_series:
      - {series: 'elcache_repair_pending{job="elcache", instance="a"}', values: 500x70}
      - {series: 'elcache_repair_pending{job="elcache", instance="b"}', values: 9000-100x70}
    alert_rule_test:
      - {alertname: ElCacheRepairStuck, eval_time: 20m, exp_alerts: []}
      - alertname: ElCacheRepairStuck
        eval_time: 70m
        exp_alerts:
          - exp_labels: {job: elcache, instance: a, severity: warning}
            exp_annotations: {summary: "Repair on a is not catching up."}

  - name: a is in trouble, and b has only had moments
    interval: 1m
    input_series:
      - {series: 'elcache_disk_degraded{job="elcache", instance="a"}', values: 1x70}
      - {series: 'elcache_disk_degraded{job="elcache", instance="b"}', values: 0x68 1 1}
      - {series: 'elcache_disk_corruptions_total{job="elcache", instance="a"}', values: 0x60 1x10}
      - {series: 'elcache_disk_corruptions_total{job="elcache", instance="b"}', values: 1x70}
      - {series: 'elcache_rejoins_total{job="elcache", instance="a"}', values: 0+1x70}
      - {series: 'elcache_rejoins_total{job="elcache", instance="b"}', values: 0x60 1x10}
      - {series: 'elcache_connections_refused_total{job="elcache", instance="a"}', values: 0+9x70}
      - {series: 'elcache_connections_refused_total{job="elcache", instance="b"}', values: 0x66 9x4}
      - {series: 'elcache_origin_errors_total{job="elcache", instance="a", pool="models/"}', values: 0+1x70}
      - {series: 'elcache_origin_errors_total{job="elcache", instance="b", pool="models/"}', values: 0x66 1x4}
      - {series: 'elcache_panics_total{job="elcache", instance="a"}', values: 0x60 1x10}
      - {series: 'elcache_panics_total{job="elcache", instance="b"}', values: 0x70}
    alert_rule_test:
      - alertname: ElCacheDiskDegraded
        eval_time: 70m
        exp_alerts:
          - exp_labels: {job: elcache, instance: a, severity: warning}
            exp_annotations: {summary: "The disk of a is degraded. Its /health says why."}
      - alertname: ElCacheDiskCorruption
        eval_time: 70m
        exp_alerts:
          - exp_labels: {job: elcache, instance: a, severity: warning}
            exp_annotations: {summary: "a dropped damaged data from its disk."}
      - alertname: ElCacheNodeFlapping
        eval_time: 70m
        exp_alerts:
          - exp_labels: {job: elcache, instance: a, severity: warning}
            exp_annotations: {summary: "a keeps stalling or losing its peers."}
      - alertname: ElCacheConnectionsRefused
        eval_time: 70m
        exp_alerts:
          - exp_labels: {job: elcache, instance: a, severity: warning}
            exp_annotations: {summary: "a is at limits.connections."}
      - alertname: ElCacheOriginErrors
        eval_time: 70m
        exp_alerts:
          - exp_labels: {job: elcache, pool: models/, instance: a, severity: warning}
            exp_annotations: {summary: "a cannot read the origin of models/."}
      - alertname: ElCachePanic
        eval_time: 70m
        exp_alerts:
          - exp_labels: {job: elcache, instance: a, severity: warning}
            exp_annotations: {summary: "A request panicked on a. Its log has the stack."}

  # Both pools serve every read. After two hours, one of them does so from its origin.
  - interval: 1m
    input_series:
      - {series: 'elcache_pool_hits_total{job="elcache", instance="a", pool="cold/"}', values: 0+600x170}
      - {series: 'elcache_pool_misses_total{job="elcache", instance="a", pool="cold/"}', values: 0x170}
      - {series: 'elcache_pool_cached_reads_total{job="elcache", instance="a", pool="cold/"}', values: 0+540x120 64860+60x49}
      - {series: 'elcache_pool_hits_total{job="elcache", instance="a", pool="steady/"}', values: 0+600x170}
      - {series: 'elcache_pool_misses_total{job="elcache", instance="a", pool="steady/"}', values: 0x170}
      - {series: 'elcache_pool_cached_reads_total{job="elcache", instance="a", pool="steady/"}', values: 0+60x170}
    alert_rule_test:
      - alertname: ElCacheHitRatioFell
        eval_time: 140m
      - alertname: ElCacheHitRatioFell
        eval_time: 165m
        exp_alerts:
          - exp_labels: {job: elcache, pool: cold/, severity: warning}
            exp_annotations: {summary: "The pool 'cold/' of elcache serves under half of its usual share of reads from the cache."}
