rule_files: [alerts.yml]

tests:
  - name: windows that take over five minutes, for ten minutes
    interval: 1m
    input_series:
      - { series: 'mullion_window_latency_seconds_bucket{pipeline="health",step="slow",le="120"}', values: 0x30 }
      - { series: 'mullion_window_latency_seconds_bucket{pipeline="health",step="slow",le="300"}', values: 0x30 }
      - { series: 'mullion_window_latency_seconds_bucket{pipeline="health",step="slow",le="600"}', values: 0+100x30 }
      - { series: 'mullion_window_latency_seconds_bucket{pipeline="health",step="slow",le="+Inf"}', values: 0+100x30 }
      - { series: 'mullion_window_latency_seconds_bucket{pipeline="health",step="fine",le="120"}', values: 0x30 }
      - { series: 'mullion_window_latency_seconds_bucket{pipeline="health",step="fine",le="300"}', values: 0+100x30 }
      - { series: 'mullion_window_latency_seconds_bucket{pipeline="health",step="fine",le="600"}', values: 0+100x30 }
      - { series: 'mullion_window_latency_seconds_bucket{pipeline="health",step="fine",le="+Inf"}', values: 0+100x30 }
    alert_rule_test:
      - { eval_time: 10m, alertname: HighWindowLatency }
      - eval_time: 11m
        alertname: HighWindowLatency
        exp_alerts:
          - exp_labels: { severity: warning, pipeline: health, step: slow }
            exp_annotations: { summary: Windows of health.slow take over five minutes to reach the sinks. }

  - name: eleven invalid rows a second, and not nine or a short burst
    interval: 1m
    input_series:
      - { series: 'mullion_invalid_aggregations_total{pipeline="health",step="eleven"}', values: 0+660x10 }
      - { series: 'mullion_invalid_aggregations_total{pipeline="health",step="nine"}', values: 0+540x10 }
      - { series: 'mullion_invalid_aggregations_total{pipeline="health",step="burst"}', values: 0x7 2000x3 }
    alert_rule_test:
      - eval_time: 9m
        alertname: HighInvalidAggregations
        exp_alerts:
          - exp_labels: { severity: warning, pipeline: health, step: eleven }
            exp_annotations: { summary: health.eleven flags over ten finished rows a second as invalid. }

  - name: a watermark that stands still, and then moves
    interval: 1m
    input_series:
      - { series: 'mullion_watermark_stalled_seconds{pipeline="shop"}', values: 0+60x12 1 }
    alert_rule_test:
      - { eval_time: 10m, alertname: WatermarkStalled }
      - eval_time: 11m
        alertname: WatermarkStalled
        exp_alerts:
          - exp_labels: { severity: warning, pipeline: shop }
            exp_annotations: { summary: Event time in shop has stood still for ten minutes. `mullion status` says why. }
      - { eval_time: 13m, alertname: WatermarkStalled }

  - name: one of several sources that stands still
    interval: 1m
    input_series:
      - { series: 'mullion_watermark_stalled_seconds{pipeline="cards", source="auths"}', values: 1x12 }
      - { series: 'mullion_watermark_stalled_seconds{pipeline="cards", source="refunds"}', values: 0+60x12 }
    alert_rule_test:
      - eval_time: 11m
        alertname: WatermarkStalled
        exp_alerts:
          - exp_labels: { severity: warning, pipeline: cards, source: refunds }
            exp_annotations: { summary: Event time in cards.refunds has stood still for ten minutes. `mullion status` says why. }

  - name: a pause, until the swap
    interval: 1m
    input_series:
      - { series: 'mullion_paused{pipeline="shop"}', values: 0 1 1 0 }
    alert_rule_test:
      - { eval_time: 1m, alertname: PipelinePaused }
      - eval_time: 2m
        alertname: PipelinePaused
        exp_alerts:
          - exp_labels: { severity: critical, pipeline: shop }
            exp_annotations: { summary: shop is paused until a failing operator is swapped or rolled back. }
      - { eval_time: 3m, alertname: PipelinePaused }

  - name: checkpoints that hang or end the run, and not one restart
    interval: 1m
    input_series:
      - { series: 'mullion_checkpoint_overdue_seconds{pipeline="hangs"}', values: 0+60x8 }
      - { series: 'mullion_start_time_seconds{pipeline="crashes"}', values: 1x4 300 360 420 480 }
      - { series: 'mullion_start_time_seconds{pipeline="upgraded"}', values: 1x4 300x3 }
    alert_rule_test:
      - { eval_time: 5m, alertname: CheckpointsFailing }
      - eval_time: 7m
        alertname: CheckpointsFailing
        exp_alerts:
          - exp_labels: { severity: critical, pipeline: hangs }
            exp_annotations: { summary: 'Checkpoints of hangs are five minutes overdue, or it keeps restarting.' }
          - exp_labels: { severity: critical, pipeline: crashes }
            exp_annotations: { summary: 'Checkpoints of crashes are five minutes overdue, or it keeps restarting.' }

  - name: a daemon that stops answering, and not another service
    interval: 1m
    input_series:
      - { series: 'up{job="streams",instance="a:7171"}', values: 1 1 0x20 }
      - { series: 'mullion_build_info{job="streams",instance="a:7171"}', values: 1 1 stale }
      - { series: 'up{job="other",instance="b:80"}', values: 1 1 0x20 }
    alert_rule_test:
      - { eval_time: 3m, alertname: PipelineDown }
      - eval_time: 20m
        alertname: PipelineDown
        exp_alerts:
          - exp_labels: { severity: critical, job: streams, instance: 'a:7171' }
            exp_annotations: { summary: 'The daemon on a:7171 does not answer.' }
