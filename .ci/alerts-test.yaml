# For `promtool test rules`: each alert fires for a node in trouble, and none for a sound one.
rule_files: [../deploy/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="treecast",instance="ill"}', values: 0x30}
      - {series: 'treecast_ready{instance="ill"}', values: 0x30}
      - {series: 'treecast_leader{instance="ill"}', values: 1x30}
      - {series: 'treecast_term{instance="ill"}', values: 1+1x30}
      - {series: 'treecast_corrupt_chunks_total{instance="ill"}', values: 0+1x30}
      - {series: 'treecast_skipped_blocks_total{instance="ill"}', values: 0+1x30}
      - {series: 'treecast_parent_changes_total{instance="ill"}', values: 0+9x30}
      - {series: 'treecast_stream_lag_blocks{instance="ill",stream="s"}', values: 5x30}
      - {series: 'treecast_stream_bytes_per_second{instance="ill",stream="s"}', values: 0x30}
      - {series: 'up{job="treecast",instance="sound"}', values: 1x30}
      - {series: 'treecast_ready{instance="sound"}', values: 1x29 0}
      - {series: 'treecast_leader{instance="sound"}', values: 1x30}
      - {series: 'treecast_term{instance="sound"}', values: 1x25 2x4}
      - {series: 'treecast_corrupt_chunks_total{instance="sound"}', values: 0x30}
      - {series: 'treecast_skipped_blocks_total{instance="sound"}', values: 0x28 3x1}
      - {series: 'treecast_parent_changes_total{instance="sound"}', values: 0+1x30}
      - {series: 'treecast_stream_lag_blocks{instance="sound",stream="s"}', values: 5x30}
      - {series: 'treecast_stream_bytes_per_second{instance="sound",stream="s"}', values: 9000x30}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{instance="ill"}', value: 7}
