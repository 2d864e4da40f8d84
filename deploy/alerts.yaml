# Prometheus alert rules for Stepgate. docs/operations.md says what to do about each.
groups:
  - name: stepgate
    rules:
      # Replicas read the same ledger, so their counts are not added up. The wait
      # leaves time for a retry on an idempotent permission.
      - alert: StepgateStepInDoubt
        expr: max by (server, issuer) (stepgate_steps_in_doubt) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} steps at {{ $labels.server }} wait for an operator"
          description: "Run: stepgate sessions list --in-doubt"

      - alert: StepgateLedgerDown
        expr: stepgate_ledger_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The ledger of {{ $labels.server }} does not answer, so no step runs"

      # A ledger may answer reads and still refuse writes: it is full, or has too
      # few replicas.
      - alert: StepgateUnavailable
        expr: >
          sum by (server, code) (rate(stepgate_decisions_total{code=~"ledger_unavailable|issuer_unavailable|oracle_unavailable|backend_unreached"}[2m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.server }} keeps answering {{ $labels.code }}"

      # A series begins at its first refusal, in which increase() sees no rise.
      - alert: StepgateLedgerReset
        expr: >
          sum by (server) (
            increase(stepgate_decisions_total{code="ledger_reset"}[10m]) > 0
            or (stepgate_decisions_total{code="ledger_reset"} unless stepgate_decisions_total{code="ledger_reset"} offset 10m)
          )
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.server }} refuses sessions from before a fence"
          description: "A ledger lost state, or was fenced. Periodic policies stay closed until reopened."

      - alert: StepgateGrantsFailing
        expr: sum by (code) (rate(stepgate_grants_total{code=~"temporarily_unavailable|server_error|ledger_reset"}[2m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The authorization server keeps answering {{ $labels.code }}"

      # Well before max_staleness, which is five minutes by default.
      - alert: StepgateFeedStale
        expr: stepgate_feed_age_seconds > 30
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.server }} does not hear from {{ $labels.issuer }}, and misses revocations"

      - alert: StepgateFilesNotLoaded
        expr: stepgate_file_load_failed == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "An edit to the files of {{ $labels.party }} is not in service"

      - alert: StepgateLedgerSlow
        expr: histogram_quantile(0.99, sum by (server, le) (rate(stepgate_ledger_seconds_bucket[5m]))) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One ledger call in 100 at {{ $labels.server }} takes over 250 ms; the limit is 2 s"

      - alert: StepgateOracleSlow
        expr: histogram_quantile(0.99, sum by (server, le) (rate(stepgate_oracle_seconds_bucket[5m]))) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One context check in 100 at {{ $labels.server }} takes over 1 s; the limit is 5 s"
