# Prometheus alert rules for the signs in the status page's headline. List this file in `rule_files`.
groups:
  - name: weir
    rules:
      - alert: WeirBlocked
        expr: weir_blocked == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} blocks all traffic."
      - alert: WeirInstanceVanished
        expr: up == 0 and on (job, instance) present_over_time(weir_blocked[1h])
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} does not answer."
      - alert: WeirUpstreamDown
        expr: sum without (state) (weir_gateway_upstream_state{state=~"out|silent|failing"}) > 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The upstream {{ $labels.upstream }} of {{ $labels.instance }} is down, silent or failing."
      - alert: WeirRedisAway
        expr: weir_store_available == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "Redis is away from {{ $labels.instance }}, so its shared limits use their fallback."
      - alert: WeirOverloaded
        expr: avg_over_time(weir_overloaded[2m]) > 0.5
        for: 3m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has more work than {{ $labels.limit }} lets it take."
      - alert: WeirPolicyRefused
        expr: weir_reload_ok == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has refused its policy file, and runs an older policy."
      - alert: WeirFileRefused
        expr: weir_gateway_reload_ok{file!="policy"} == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} could not reload its {{ $labels.file }}."
      - alert: WeirEngineUnreadable
        expr: weir_engine_ok == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot read the state of the engine at {{ $labels.engine }}."
      - alert: WeirEngineUnderPressure
        expr: avg_over_time(weir_engine_under_pressure[2m]) > 0.5
        for: 3m
        labels:
          severity: warning
        annotations:
          summary: "The engine at {{ $labels.engine }} is under pressure."
      - alert: WeirMemoryOverLimit
        expr: weir_memory_used_bytes > weir_memory_limit_bytes
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} is over its memory limit, and holds large requests."
      - alert: WeirRefusingMuch
        expr: |
          sum by (job, limit) (rate(weir_rejected_total[5m])) > 1
          and
          sum by (job, limit) (rate(weir_rejected_total[5m])) > 0.1 * sum by (job, limit) (rate(weir_admitted_total[5m]))
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The limit {{ $labels.limit }} refuses more than a tenth as much as it admits."
      - alert: WeirRefusingConnections
        expr: rate(weir_connections_rejected_total[5m]) > 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} refuses connections."
