# Prometheus alert rules. They expect each cluster to be a job whose name starts with elcache.
groups:
  - name: elcache
    rules:
      # A read from an origin counts in the hit counters, and not in this ratio.
      - record: elcache:pool_reads:rate5m
        expr: sum by (job, pool) (rate(elcache_pool_hits_total[5m]) + rate(elcache_pool_misses_total[5m]))

      - record: elcache:cached_ratio:rate5m
        expr: sum by (job, pool) (rate(elcache_pool_cached_reads_total[5m])) / (elcache:pool_reads:rate5m > 0)

      - alert: ElCacheHitRatioFell
        expr: >
          elcache:cached_ratio:rate5m < 0.5 * avg_over_time(elcache:cached_ratio:rate5m[1d] offset 1h)
          and elcache:pool_reads:rate5m > 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The pool '{{ $labels.pool }}' of {{ $labels.job }} serves under half of its usual share of reads from the cache."

      - alert: ElCacheNodeDown
        expr: up{job=~"elcache.*"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: ElCacheNoNodeReady
        expr: max by (job) (elcache_ready or 0 * up{job=~"elcache.*"}) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No node of {{ $labels.job }} is ready."

      - alert: ElCacheNodeNotReady
        expr: elcache_ready == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has been joining or leaving for 30 minutes."

      - alert: ElCacheClusterSplit
        expr: min by (job) (elcache_cluster_nodes_active and elcache_ready == 1) < sum by (job) (elcache_ready)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Ready nodes of {{ $labels.job }} do not see each other, so reads may be stale."

      - alert: ElCacheRequestErrors
        expr: >
          sum by (job, instance) (rate(elcache_request_errors_total{code=~"unavailable|internal.*"}[5m]))
          > 0.01 * sum by (job, instance) (rate(elcache_get_latency_ms_count[5m]) + rate(elcache_put_latency_ms_count[5m]))
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} fails over 1% of its requests."

      - alert: ElCacheDiskDegraded
        expr: elcache_disk_degraded == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.instance }} is degraded. Its /health says why."

      - alert: ElCacheDiskCorruption
        expr: increase(elcache_disk_corruptions_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} dropped damaged data from its disk."

      - alert: ElCacheRepairStuck
        expr: min_over_time(elcache_repair_pending[30m]) > 0 and delta(elcache_repair_pending[30m]) >= 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Repair on {{ $labels.instance }} is not catching up."

      - alert: ElCacheNodeFlapping
        expr: increase(elcache_rejoins_total[1h]) > 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps stalling or losing its peers."

      - alert: ElCacheConnectionsRefused
        expr: rate(elcache_connections_refused_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is at limits.connections."

      - alert: ElCacheOriginErrors
        expr: rate(elcache_origin_errors_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot read the origin of {{ $labels.pool }}."

      - alert: ElCachePanic
        expr: increase(elcache_panics_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A request panicked on {{ $labels.instance }}. Its log has the stack."
