# Scrape each replica's admin port as the job "davgate". docs/reference/runbook.md explains each alert.
groups:
  - name: davgate
    rules:
      - alert: DavgateDown
        expr: up{job="davgate"} == 0 or absent(up{job="davgate"})
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "A gateway does not answer its scrape."}

      - alert: DavgateErrors
        expr: |
          sum by (job) (rate(davgate_requests_total{status=~"5.."}[5m]))
            / sum by (job) (rate(davgate_requests_total[5m])) > 0.05
        for: 10m
        labels: {severity: critical}
        annotations: {summary: "More than 5% of requests fail with a 5xx status."}

      - alert: DavgateBackendDown
        expr: max by (job, mount) (davgate_backend_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "No gateway can use the backend of {{ $labels.mount }}."}

      - alert: DavgateStoreDown
        expr: davgate_store_state{state="down"} > 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} cannot reach Redis."}

      - alert: DavgateStoreLost
        expr: davgate_store_state{state="lost"} > 0
        labels: {severity: critical}
        annotations: {summary: "Redis has lost durable state, and will not be used until it is restored."}

      - alert: DavgateReloadFailing
        expr: davgate_reload_failing > 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} rejected the new {{ $labels.source }} and still uses the old one."}

      - alert: DavgatePolicyDiffers
        expr: count by (job) (count by (job, revision) (davgate_policy_info)) > 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Gateways enforce different revisions of the policy."}

      - alert: DavgateAuditLoss
        expr: increase(davgate_audit_lost_total[10m]) > 0
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} serves requests that it cannot log."}

      - alert: DavgateLoginFailures
        expr: sum by (job) (rate(davgate_login_failures_total[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "More than one login a second is refused."}

      - alert: DavgateSaturated
        expr: rate(davgate_cpu_seconds_total[5m]) / davgate_workers > 0.85
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "The workers of {{ $labels.instance }} have little processor time to spare."}

      - alert: DavgateOverloaded
        expr: rate(davgate_requests_total{reason=~"overloaded|spool_full"}[5m]) > 0
        for: 6m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is refusing requests: {{ $labels.reason }}."}

      - alert: DavgateCertificateExpiring
        expr: davgate_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "The certificate of {{ $labels.instance }} expires within 14 days."}
