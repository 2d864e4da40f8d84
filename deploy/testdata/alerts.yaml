rule_files: [../alerts.yaml]
tests:
  - name: healthy
    interval: 1m
    input_series:
      - {series: 'stepgate_steps_in_doubt{server="pay"}', values: 0x20}
      - {series: 'stepgate_ledger_up{server="pay"}', values: 1x20}
      - {series: 'stepgate_decisions_total{server="pay",code="wrong_step"}', values: 0+9x20}
      # A reset long ago.
      - {series: 'stepgate_decisions_total{server="pay",code="ledger_reset"}', values: 4x20}
      - {series: 'stepgate_grants_total{code="policy_denied"}', values: 0+9x20}
      - {series: 'stepgate_feed_age_seconds{server="pay"}', values: 1x20}
      - {series: 'stepgate_file_load_failed{party="pay"}', values: 0x20}
      - {series: 'stepgate_ledger_seconds_bucket{server="pay",le="0.01"}', values: 0+9x20}
      - {series: 'stepgate_ledger_seconds_bucket{server="pay",le="+Inf"}', values: 0+9x20}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 20m, exp_samples: []}

  - name: broken
    interval: 1m
    input_series:
      - {series: 'stepgate_steps_in_doubt{server="pay"}', values: 1x20}
      - {series: 'stepgate_ledger_up{server="pay"}', values: 0x20}
      - {series: 'stepgate_decisions_total{server="pay",code="oracle_unavailable"}', values: 0+9x20}
      # A single refusal, which begins its series.
      - {series: 'stepgate_decisions_total{server="pay",code="ledger_reset"}', values: _x18 1x2}
      - {series: 'stepgate_grants_total{code="temporarily_unavailable"}', values: 0+9x20}
      - {series: 'stepgate_feed_age_seconds{server="pay"}', values: 0+60x20}
      - {series: 'stepgate_file_load_failed{party="pay"}', values: 1x20}
      - {series: 'stepgate_ledger_seconds_bucket{server="pay",le="1"}', values: 0+9x20}
      - {series: 'stepgate_ledger_seconds_bucket{server="pay",le="+Inf"}', values: 0+9x20}
      - {series: 'stepgate_oracle_seconds_bucket{server="pay",le="5"}', values: 0+9x20}
      - {series: 'stepgate_oracle_seconds_bucket{server="pay",le="+Inf"}', values: 0+9x20}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="StepgateStepInDoubt"}', value: 1}
          - {labels: '{alertname="StepgateLedgerDown"}', value: 1}
          - {labels: '{alertname="StepgateUnavailable"}', value: 1}
          - {labels: '{alertname="StepgateLedgerReset"}', value: 1}
          - {labels: '{alertname="StepgateGrantsFailing"}', value: 1}
          - {labels: '{alertname="StepgateFeedStale"}', value: 1}
          - {labels: '{alertname="StepgateFilesNotLoaded"}', value: 1}
          - {labels: '{alertname="StepgateLedgerSlow"}', value: 1}
          - {labels: '{alertname="StepgateOracleSlow"}', value: 1}
