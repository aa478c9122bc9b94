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
  # A node is cut off from the 19 others, and leads itself.
  - interval: 1m
    input_series:
      - {series: 'up{job="g",instance="main"}', values: 1x30}
      - {series: 'treecast_leader{job="g",instance="main"}', values: 1x30}
      - {series: 'treecast_led_hosts{job="g",instance="main"}', values: 20x19 19x10}
      - {series: 'treecast_known_clusters{job="g",instance="main"}', values: 1x30}
      - {series: 'up{job="g",instance="cut"}', values: 1x30}
      - {series: 'treecast_leader{job="g",instance="cut"}', values: 0x19 1x10}
      - {series: 'treecast_led_hosts{job="g",instance="cut"}', values: 0x19 1x10}
      - {series: 'treecast_known_clusters{job="g",instance="cut"}', values: 0x19 1x10}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="TreecastGroupSplit"}', value: 1}
          - {labels: '{alertname="TreecastNodeAlone",instance="cut"}', value: 1}
  # Two sites lose each other.
  - interval: 1m
    input_series:
      - {series: 'up{job="g",instance="east"}', values: 1x30}
      - {series: 'treecast_leader{job="g",instance="east"}', values: 1x30}
      - {series: 'treecast_led_hosts{job="g",instance="east"}', values: 5x30}
      - {series: 'treecast_known_clusters{job="g",instance="east"}', values: 2x19 1x10}
      - {series: 'up{job="g",instance="west"}', values: 1x30}
      - {series: 'treecast_leader{job="g",instance="west"}', values: 1x30}
      - {series: 'treecast_led_hosts{job="g",instance="west"}', values: 5x30}
      - {series: 'treecast_known_clusters{job="g",instance="west"}', values: 2x19 1x10}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="TreecastGroupSplit"}', value: 1}
  # A quarter of the hosts are gone, and one of them has another key.
  - interval: 1m
    input_series:
      - {series: 'up{job="g",instance="main"}', values: 1x30}
      - {series: 'treecast_leader{job="g",instance="main"}', values: 1x30}
      - {series: 'treecast_led_hosts{job="g",instance="main"}', values: 20x19 15x10}
      - {series: 'treecast_known_clusters{job="g",instance="main"}', values: 1x30}
      - {series: 'treecast_wrong_key_peers{job="g",instance="main"}', values: 0x19 1x10}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="TreecastGroupShrunk"}', value: 1}
          - {labels: '{alertname="TreecastWrongKey",instance="main"}', value: 1}
  # No trouble: a cluster divides, a host restarts, a key is rotated, and another group has only one host.
  - interval: 1m
    input_series:
      - {series: 'up{job="g",instance="old"}', values: 1x30}
      - {series: 'treecast_leader{job="g",instance="old"}', values: 1x30}
      - {series: 'treecast_led_hosts{job="g",instance="old"}', values: 8x9 4x17 3 4x1}
      - {series: 'treecast_known_clusters{job="g",instance="old"}', values: 1x10 2x19}
      - {series: 'treecast_wrong_key_peers{job="g",instance="old"}', values: 0x26 1x3}
      - {series: 'up{job="g",instance="new"}', values: 1x30}
      - {series: 'treecast_leader{job="g",instance="new"}', values: 0x8 1x21}
      - {series: 'treecast_led_hosts{job="g",instance="new"}', values: 0x8 4x21}
      - {series: 'treecast_known_clusters{job="g",instance="new"}', values: 0x8 2x21}
      - {series: 'up{job="h",instance="single"}', values: 1x30}
      - {series: 'treecast_leader{job="h",instance="single"}', values: 1x30}
      - {series: 'treecast_led_hosts{job="h",instance="single"}', values: 1x30}
      - {series: 'treecast_known_clusters{job="h",instance="single"}', values: 1x30}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples: []
