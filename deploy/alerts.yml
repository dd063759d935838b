# Prometheus's alerts for Mullion. `promtool test rules alerts.test.yml` tests them.
groups:
  - name: mullion
    rules:
      - alert: HighWindowLatency
        expr: >-
          histogram_quantile(0.95, sum by (instance, pipeline, step, le) (rate(mullion_window_latency_seconds_bucket[5m])))
          > 300
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Windows of {{ $labels.pipeline }}.{{ $labels.step }} take over five minutes to reach the sinks.

      - alert: HighInvalidAggregations
        expr: sum by (instance, pipeline, step) (rate(mullion_invalid_aggregations_total[5m])) > 10
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.pipeline }}.{{ $labels.step }} flags over ten finished rows a second as invalid.'

      - alert: WatermarkStalled
        expr: mullion_watermark_stalled_seconds > 600
        labels:
          severity: warning
        annotations:
          summary: >-
            Event time in {{ $labels.pipeline }}{{ with $labels.source }}.{{ . }}{{ end }} has stood still for ten minutes.
            `mullion status` says why.

      - alert: PipelinePaused
        expr: mullion_paused == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: '{{ $labels.pipeline }} is paused until a failing operator is swapped or rolled back.'

      # A checkpoint that cannot be written ends the run, and so shows as restarts. One that waits is overdue.
      - alert: CheckpointsFailing
        expr: mullion_checkpoint_overdue_seconds > 300 or changes(mullion_start_time_seconds[15m]) >= 3
        labels:
          severity: critical
        annotations:
          summary: Checkpoints of {{ $labels.pipeline }} are five minutes overdue, or it keeps restarting.

      - alert: PipelineDown
        expr: up == 0 and on (job, instance) max_over_time(mullion_build_info[1d])
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: The daemon on {{ $labels.instance }} does not answer.
