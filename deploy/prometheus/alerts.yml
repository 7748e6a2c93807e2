# Example alert rules. List this file under `rule_files`, and scrape the coordinator's --http as a
# job named `onehop`. The delays suit rows that come every few seconds.
groups:
  - name: onehop
    rules:
      - alert: OnehopNodeQuarantined
        expr: onehop_alarm{kind="quarantine"}
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.node }} keeps its rows out of the shared model.
            {{- with $labels.column }} Check its sensor for {{ . }}.{{ end }}

      - alert: OnehopQuarantineUnattended
        expr: time() - onehop_alarm_raised_timestamp_seconds{kind="quarantine"} > 86400
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.node }} has been in quarantine for {{ $value | humanizeDuration }}."

      - alert: OnehopSensorSilentOrStuck
        expr: onehop_alarm{kind=~"silent|stuck"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A sensor at {{ $labels.node }} is {{ $labels.kind }}."

      - alert: OnehopFaultUnplaced
        expr: onehop_alarm{kind="unplaced_fault"}
        labels: {severity: warning}
        annotations:
          summary: "The errors at {{ $labels.node }} have risen, and too few nodes can say whose fault it is."

      # One alert, however many nodes see the change.
      - alert: OnehopNetworkChanged
        expr: count by (instance) (onehop_alarm{kind="network_change"})
        labels: {severity: info}
        annotations:
          summary: "The errors rose at most nodes together, and the change is being learnt."

      # A lost node's alarms are those of its last report, so its word on a neighbour is left out.
      - alert: OnehopNeighbourLost
        expr: onehop_alarm{kind="lost_neighbour"} and on (instance, node) onehop_node_up == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} does not hear {{ $labels.subject }}."

      - alert: OnehopNodeDown
        expr: onehop_node_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.node }} does not report to the coordinator."

      - alert: OnehopBetterAlone
        expr: onehop_mse > 2 * onehop_mse_alone and on (instance, node) onehop_node_up == 1
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "The error at {{ $labels.node }} is over twice what it would be alone."

      # Without the coordinator, every rule above falls silent.
      - alert: OnehopCoordinatorDown
        expr: up{job="onehop"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Prometheus cannot scrape {{ $labels.instance }}."
