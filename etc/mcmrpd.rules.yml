# Prometheus alert rules for mcmrpd. They assume that the scrape job is called mcmrpd.
groups:
  - name: mcmrpd
    rules:
      - alert: McmrpdDown
        expr: up{job="mcmrpd"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The daemon on {{ $labels.instance }} does not answer."
          description: "Its kernel may still forward, but no tree is built or repaired. See `journalctl -u mcmrpd`."

      - alert: McmrpdNeighborNotUp
        expr: mcmrpd_neighbors{state!="up"} > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "A neighbour on {{ $labels.interface }} of {{ $labels.instance }} is stuck in {{ $labels.state }}."
          description: "Run `mcmrpctl doctor` on both routers."

      - alert: McmrpdNeighborFlapping
        expr: increase(mcmrpd_neighbor_losses_total[15m]) > 3
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps losing adjacencies."
          description: "The log says which, and why."

      - alert: McmrpdClassDegraded
        expr: mcmrpd_degraded_entries > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.class }} breaks its bounds on the way to {{ $labels.instance }}."
          description: "`mcmrpctl show mroute` flags the entries, and `mcmrpctl explain GROUP` names the link."

      - alert: McmrpdJoinsUnanswered
        expr: >-
          mcmrpd_joining_entries > 0
          unless on (instance, class) increase(mcmrpd_join_latency_seconds_count[2m]) > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} gets no Join-Ack in {{ $labels.class }}."
          description: "`mcmrpctl explain GROUP` names the root that does not answer."

      - alert: McmrpdTreesUnsettled
        expr: sum by (instance, class) (changes(mcmrpd_path_moves_total[30m])) > 6
        labels: { severity: warning }
        annotations:
          summary: "The trees of {{ $labels.class }} keep moving at {{ $labels.instance }}."
          description: "Look for a link that comes and goes in `mcmrpd_link_within_bounds`."

      - alert: McmrpdNoRp
        expr: mcmrpd_reachable_rps == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} reaches no RP for {{ $labels.groups }}."
          description: "See `mcmrpctl show rp`."

      - alert: McmrpdRoutersDisagree
        expr: mcmrpd_disagreeing_routers > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} and other routers have different {{ $labels.about }}."
          description: "`mcmrpctl doctor` names them."

      - alert: McmrpdMessagesRejected
        expr: >-
          rate(mcmrpd_rejected_messages_total{
          reason=~"authentication|replay|duplicate_router_id|version|malformed"}[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps rejecting messages: {{ $labels.reason }}."
          description: "The log says where they come from."

      - alert: McmrpdLimitNear
        expr: mcmrpd_limit_usage_ratio > 0.9
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is near the limit {{ $labels.limit }}."
          description: "Raise it under [limits]."

      - alert: McmrpdLimitHit
        expr: increase(mcmrpd_limit_hits_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} turns things away at the limit {{ $labels.limit }}."
          description: "Existing flows go on. Find the cause, or raise it under [limits]."

      - alert: McmrpdEventLoopSlow
        expr: histogram_quantile(0.99, rate(mcmrpd_event_loop_delay_seconds_bucket[5m])) > 0.25
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The daemon on {{ $labels.instance }} runs its timers late."
          description: "It is short of CPU, and will be slow to repair trees."

      - alert: McmrpdReloadFailed
        expr: mcmrpd_reload_failed == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused its new configuration."
          description: "It runs on the old one, and its next start may fail. Run `mcmrpd --check`."

      - alert: McmrpdPeerDown
        expr: mcmrpd_peer_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has lost its {{ $labels.protocol }} peer {{ $labels.address }}."
          description: "`mcmrpctl show peers` has the last error."

      - alert: McmrpdStreamsRefused
        expr: mcmrpd_refused_searches > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} finds no {{ $labels.class }} branch from another domain."
          description: "`mcmrpctl show searches` lists the streams, and `show probes` the paths."

      - alert: McmrpdManagerSilent
        expr: mcmrpd_unmatched_entries > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} gets no answer from the tree manager."
          description: "New channels keep trees of their own. Run `mcmrpctl doctor`."

      - alert: McmrpdOffTheTree
        expr: mcmrpd_bidirectional_trees{state="alone"} > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot join some bidirectional trees."
          description: "Its hosts hear only their own domain. Run `mcmrpctl show bidirectional`."

      - alert: McmrpdNotAdmitted
        expr: mcmrpd_bidirectional_parties{state="refused"} > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has a {{ $labels.role }} that a tree cannot take."
          description: "Run `mcmrpctl show admissions` for the bottleneck."

      - alert: McmrpdStreamUnprotected
        expr: mcmrpd_unprotected_streams > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "A stream in {{ $labels.class }} runs unprotected to {{ $labels.instance }}."
          description: "`mcmrpctl show mroute` flags it, and `mcmrpctl explain GROUP` names the silent branch or the shared link."

      - alert: McmrpdKernelContested
        expr: increase(mcmrpd_kernel_restorations_total[15m]) > 2
        labels: { severity: warning }
        annotations:
          summary: "Other software on {{ $labels.instance }} keeps changing a {{ $labels.kind }} of mcmrpd's."
          description: "Each time traffic may be lost for a second. The log names what was put back."

      - alert: McmrpdLinkOverloaded
        expr: >-
          sum without (class) (mcmrpd_link_load_bytes_per_second)
          / mcmrpd_link_capacity_bytes_per_second > 0.95
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.interface }} of {{ $labels.instance }} is loaded to {{ $value | humanizePercentage }} of its capacity."
          description: "Placement has not relieved the link. `mcmrpctl show load` lists the streams on it."

      - alert: McmrpdMembersNotAdmitted
        expr: mcmrpd_members_not_admitted > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has no room to send a {{ $labels.class }} stream to some routers."
          description: "Their members get nothing. `mcmrpctl show streams` lists them, and `mcmrpctl explain GROUP` names the full link."

      - alert: McmrpdSenderPoliced
        expr: rate(mcmrpd_dropped_packets_total{reason="policed"}[2m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} drops {{ $labels.class }} packets of a sender that exceeds its declared rate."
          description: "`mcmrpctl explain GROUP` names the sender. Slow it down, or raise its `rate`."
