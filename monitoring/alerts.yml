# Prometheus alert rules for Forz. They expect a job named forz that scrapes each CE.
groups:
  - name: forz
    rules:
      - alert: ForzCeUnreachable
        expr: up{job="forz"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. The FEs forward with the routes that they have."
      - alert: ForzNotInSync
        expr: forz_in_sync == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Packets or changes may be lost in the router of {{ $labels.instance }}. Run: forz status"
      - alert: ForzElementLost
        expr: forz_element_state{state=~"lost|impaired"} unless on (instance, element) forz_drained == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.element }} is {{ $labels.state }}."
      - alert: ForzPortDown
        expr: >-
          (forz_port_up == 1 and forz_port_carrier == 0)
          unless on (instance, fe) label_replace(forz_drained == 1, "fe", "$1", "element", "(.*)")
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.name }} is switched on, and has no carrier."
      - alert: ForzPortFlapping
        expr: increase(forz_port_carrier_changes_total[10m]) > 4
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.name }} keeps losing its carrier."
      - alert: ForzPortErrors
        expr: rate(forz_port_rx_errors_total[5m]) + rate(forz_port_tx_errors_total[5m]) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.name }} has errors. Check its cable."
      - alert: ForzPortFull
        expr: >-
          8 * rate(forz_port_tx_bytes_total[5m]) / forz_port_speed_bits_per_second > 0.9
          or 8 * rate(forz_port_rx_bytes_total[5m]) / forz_port_speed_bits_per_second > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.name }} is over 90% full."
      - alert: ForzFabricFull
        expr: >-
          8 * rate(forz_fabric_tx_bytes_total[5m]) / forz_fabric_speed_bits_per_second > 0.8
          or 8 * rate(forz_fabric_rx_bytes_total[5m]) / forz_fabric_speed_bits_per_second > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The data link of {{ $labels.element }} is over 80% full."
      - alert: ForzPortGoesByTheCe
        expr: forz_port_by_ce == 1 and forz_port_by_ce offset 1h == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.name }} now goes by the CE, at one machine's speed. Run: forz ports"
      - alert: ForzBfdDown
        expr: forz_bfd_up{kind!="echo"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "BFD with {{ $labels.peer }} is down."
      - alert: ForzLspDown
        expr: forz_lsp_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The LSP {{ $labels.name }} is down."
      - alert: ForzLeftDrained
        expr: forz_drained == 1
        for: 12h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.element }} is still drained. Run: forz undrain {{ $labels.element }}"
      - alert: ForzFailures
        expr: increase(forz_failures_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The part {{ $labels.part }} of {{ $labels.instance }} has failed. See its log."
