# For `promtool test rules`: a healthy fleet raises no alert, and a broken one raises each.
rule_files: [../../deploy/prometheus/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="davgate"}', values: 1x70}
      - {series: 'davgate_requests_total{status="200"}', values: 0+1000x70}
      - {series: 'davgate_requests_total{status="502"}', values: 0+1x70}
      - {series: 'davgate_backend_up{mount="/"}', values: 1x70}
      - {series: 'davgate_store_state{state="up"}', values: 2x70}
      - {series: 'davgate_store_state{state="down"}', values: 0x70}
      - {series: 'davgate_store_state{state="lost"}', values: 0x70}
      - {series: 'davgate_reload_failing{source="policy"}', values: 0x70}
      - {series: 'davgate_policy_info{instance="a",revision="1"}', values: 2x70}
      - {series: 'davgate_policy_info{instance="b",revision="1"}', values: 2x70}
      - {series: davgate_audit_lost_total, values: 0x70}
      - {series: davgate_login_failures_total, values: 0+5x70}
      - {series: davgate_cpu_seconds_total, values: 0+60x70}
      - {series: davgate_workers, values: 2x70}
      - {series: davgate_certificate_expiry_timestamp_seconds, values: 9000000x70}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 65m, exp_samples: []}

  - interval: 1m
    input_series:
      - {series: 'up{job="davgate"}', values: 0x70}
      - {series: 'davgate_requests_total{status="503",reason="overloaded"}', values: 0+9x70}
      - {series: 'davgate_backend_up{mount="/"}', values: 0x70}
      - {series: 'davgate_store_state{state="down"}', values: 1x70}
      - {series: 'davgate_store_state{state="lost"}', values: 1x70}
      - {series: 'davgate_reload_failing{source="policy"}', values: 1x70}
      - {series: 'davgate_policy_info{instance="a",revision="1"}', values: 2x70}
      - {series: 'davgate_policy_info{instance="b",revision="2"}', values: 2x70}
      - {series: davgate_audit_lost_total, values: 0+1x70}
      - {series: davgate_login_failures_total, values: 0+500x70}
      - {series: davgate_cpu_seconds_total, values: 0+115x70}
      - {series: davgate_workers, values: 2x70}
      - {series: davgate_certificate_expiry_timestamp_seconds, values: 90000x70}
    promql_expr_test:
      - expr: count(count by (alertname) (ALERTS{alertstate="firing"}))
        eval_time: 65m
        exp_samples: [{labels: "{}", value: 12}]
