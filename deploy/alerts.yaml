# Prometheus alert rules. The first expects the scrape job to be called treecast. Give each group a job of its own.
groups:
  - name: treecast
    rules:
      - alert: TreecastNodeDown
        expr: up{job="treecast"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer. The group goes on without it."
      - alert: TreecastNodeNotReady
        expr: treecast_ready == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no leader. Check its seeds, and port 7400."
      - alert: TreecastGroupSplit
        # In one group, every leader knows as many clusters as there are leaders.
        expr: min by (job) (treecast_known_clusters > 0) < sum by (job) (treecast_leader)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The group {{ $labels.job }} is in several parts. Compare `treecast status` on its leaders."
      - alert: TreecastNodeAlone
        expr: treecast_led_hosts == 1 and treecast_known_clusters == 1 and on (job) count by (job) (up) > 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is a group of its own. Check its key, its seeds, and port 7400."
      - alert: TreecastGroupShrunk
        # Against the median, since a host that moves may count in two clusters for a moment.
        expr: >-
          sum by (job) (treecast_led_hosts)
          < 0.9 * quantile_over_time(0.5, sum by (job) (treecast_led_hosts)[2h:1m])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The group {{ $labels.job }} has lost over a tenth of its hosts, and has {{ $value }} left."
      - alert: TreecastWrongKey
        expr: treecast_wrong_key_peers > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} and a node that it dials have different keys. Its log names that node."
      - alert: TreecastElectionsRepeat
        expr: changes(treecast_term[15m]) > 5 and treecast_leader == 1
        labels: {severity: warning}
        annotations:
          summary: "The cluster of {{ $labels.instance }} keeps electing. Its supernodes stall or lose packets."
      - alert: TreecastCorruptData
        expr: increase(treecast_corrupt_chunks_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused damaged data. Its log names the relay."
      - alert: TreecastLiveDataLost
        expr: rate(treecast_skipped_blocks_total[2m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Receivers on {{ $labels.instance }} keep missing parts of a live stream."
      - alert: TreecastStreamStalled
        expr: treecast_stream_lag_blocks > 0 and treecast_stream_bytes_per_second == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is behind on {{ $labels.stream }}, and nothing arrives."
      - alert: TreecastTreeUnsteady
        expr: increase(treecast_parent_changes_total[10m]) > 30
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps changing parents. Its link may be too narrow for the stream."
