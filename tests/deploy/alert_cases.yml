# promtool test rules. In each case the router `bad` must fire, and the near miss `good` must not.
rule_files: [../../etc/mcmrpd.rules.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{instance="bad", job="mcmrpd"}', values: 0x30 }
      - { series: 'up{instance="good", job="mcmrpd"}', values: 1x29 0 }
    alert_rule_test:
      - eval_time: 30m
        alertname: McmrpdDown
        exp_alerts:
          - exp_labels: { instance: bad, job: mcmrpd, severity: critical }
            exp_annotations:
              summary: "The daemon on bad does not answer."
              description: "Its kernel may still forward, but no tree is built or repaired. See `journalctl -u mcmrpd`."

  - interval: 1m
    input_series:
      - { series: 'mcmrpd_neighbors{instance="bad", interface="eth1", state="init"}', values: 1x30 }
      - { series: 'mcmrpd_neighbors{instance="good", interface="eth1", state="init"}', values: 0x28 1 1 }
      - { series: 'mcmrpd_neighbors{instance="good", interface="eth1", state="up"}', values: 1x30 }
    alert_rule_test:
      - eval_time: 30m
        alertname: McmrpdNeighborNotUp
        exp_alerts:
          - exp_labels: { instance: bad, interface: eth1, state: init, severity: warning }
            exp_annotations:
              summary: "A neighbour on eth1 of bad is stuck in init."
              description: "Run `mcmrpctl doctor` on both routers."

  - interval: 1m
    input_series:
      - { series: 'mcmrpd_neighbor_losses_total{instance="bad"}', values: 0+1x30 }
      - { series: 'mcmrpd_neighbor_losses_total{instance="good"}', values: 0x20 1x10 }
    alert_rule_test:
      - eval_time: 30m
        alertname: McmrpdNeighborFlapping
        exp_alerts:
          - exp_labels: { instance: bad, severity: warning }
            exp_annotations:
              summary: "bad keeps losing adjacencies."
              description: "The log says which, and why."

  - interval: 1m
    input_series:
      - { series: 'mcmrpd_degraded_entries{instance="bad", class="gold"}', values: 2x30 }
      - { series: 'mcmrpd_degraded_entries{instance="good", class="gold"}', values: 0x27 2 2 2 }
    alert_rule_test:
      - eval_time: 30m
        alertname: McmrpdClassDegraded
        exp_alerts:
          - exp_labels: { instance: bad, class: gold, severity: warning }
            exp_annotations:
              summary: "gold breaks its bounds on the way to bad."
              description: "`mcmrpctl show mroute` flags the entries, and `mcmrpctl explain GROUP` names the link."

  - interval: 1m
    input_series:
      - { series: 'mcmrpd_joining_entries{instance="bad", class="gold"}', values: 3x30 }
      - { series: 'mcmrpd_joining_entries{instance="good", class="gold"}', values: 3x30 }
      - { series: 'mcmrpd_join_latency_seconds_count{instance="bad", class="gold"}', values: 7x30 }
      - { series: 'mcmrpd_join_latency_seconds_count{instance="good", class="gold"}', values: 0+50x30 }
    alert_rule_test:
      - eval_time: 30m
        alertname: McmrpdJoinsUnanswered
        exp_alerts:
          - exp_labels: { instance: bad, class: gold, severity: critical }
            exp_annotations:
              summary: "bad gets no Join-Ack in gold."
              description: "`mcmrpctl explain GROUP` names the root that does not answer."

  - interval: 1m
    input_series:
      - { series: 'mcmrpd_path_moves_total{instance="bad", class="gold"}', values: 0+1x30 }
      - { series: 'mcmrpd_path_moves_total{instance="good", class="gold"}', values: 0x10 5000x20 }
    alert_rule_test:
      - eval_time: 30m
        alertname: McmrpdTreesUnsettled
        exp_alerts:
          - exp_labels: { instance: bad, class: gold, severity: warning }
            exp_annotations:
              summary: "The trees of gold keep moving at bad."
              description: "Look for a link that comes and goes in `mcmrpd_link_within_bounds`."

  - interval: 1m
    input_series:
      - { series: 'mcmrpd_reachable_rps{instance="bad", groups="224.0.0.0/4"}', values: 0x30 }
      - { series: 'mcmrpd_reachable_rps{instance="good", groups="224.0.0.0/4"}', values: 2x10 1x20 }
    alert_rule_test:
      - eval_time: 30m
        alertname: McmrpdNoRp
        exp_alerts:
          - exp_labels: { instance: bad, groups: 224.0.0.0/4, severity: critical }
            exp_annotations:
              summary: "bad reaches no RP for 224.0.0.0/4."
              description: "See `mcmrpctl show rp`."

  - interval: 1m
    input_series:
      - { series: 'mcmrpd_disagreeing_routers{instance="bad", about="rps"}', values: 1x30 }
      - { series: 'mcmrpd_disagreeing_routers{instance="good", about="rps"}', values: 0x25 1x5 }
    alert_rule_test:
      - eval_time: 30m
        alertname: McmrpdRoutersDisagree
        exp_alerts:
          - exp_labels: { instance: bad, about: rps, severity: warning }
            exp_annotations:
              summary: "bad and other routers have different rps."
              description: "`mcmrpctl doctor` names them."

  - interval: 1m
    input_series:
      - { series: 'mcmrpd_rejected_messages_total{instance="bad", reason="authentication"}', values: 0+60x30 }
      - { series: 'mcmrpd_rejected_messages_total{instance="good", reason="authentication"}', values: 0x27 9x3 }
      - { series: 'mcmrpd_rejected_messages_total{instance="good", reason="unknown_sender"}', values: 0+60x30 }
    alert_rule_test:
      - eval_time: 30m
        alertname: McmrpdMessagesRejected
        exp_alerts:
          - exp_labels: { instance: bad, reason: authentication, severity: warning }
            exp_annotations:
              summary: "bad keeps rejecting messages: authentication."
              description: "The log says where they come from."

  - interval: 1m
    input_series:
      - { series: 'mcmrpd_limit_usage_ratio{instance="bad", limit="entries"}', values: 0.95x30 }
      - { series: 'mcmrpd_limit_usage_ratio{instance="good", limit="entries"}', values: 0.8x30 }
    alert_rule_test:
      - eval_time: 30m
        alertname: McmrpdLimitNear
        exp_alerts:
          - exp_labels: { instance: bad, limit: entries, severity: warning }
            exp_annotations:
              summary: "bad is near the limit entries."
              description: "Raise it under [limits]."

  - interval: 1m
    input_series:
      - { series: 'mcmrpd_limit_hits_total{instance="bad", limit="entries"}', values: 0x28 4 4 }
      - { series: 'mcmrpd_limit_hits_total{instance="good", limit="entries"}', values: 0x5 4x25 }
    alert_rule_test:
      - eval_time: 30m
        alertname: McmrpdLimitHit
        exp_alerts:
          - exp_labels: { instance: bad, limit: entries, severity: critical }
            exp_annotations:
              summary: "bad turns things away at the limit entries."
              description: "Existing flows go on. Find the cause, or raise it under [limits]."

  - interval: 1m
    input_series:
      - { series: 'mcmrpd_event_loop_delay_seconds_bucket{instance="bad", le="0.25"}', values: 0+50x30 }
      - { series: 'mcmrpd_event_loop_delay_seconds_bucket{instance="good", le="0.25"}', values: 0+100x30 }
      - { series: 'mcmrpd_event_loop_delay_seconds_bucket{instance="bad", le="1.0"}', values: 0+100x30 }
      - { series: 'mcmrpd_event_loop_delay_seconds_bucket{instance="good", le="1.0"}', values: 0+100x30 }
      - { series: 'mcmrpd_event_loop_delay_seconds_bucket{instance="bad", le="+Inf"}', values: 0+100x30 }
      - { series: 'mcmrpd_event_loop_delay_seconds_bucket{instance="good", le="+Inf"}', values: 0+100x30 }
    alert_rule_test:
      - eval_time: 30m
        alertname: McmrpdEventLoopSlow
        exp_alerts:
          - exp_labels: { instance: bad, severity: warning }
            exp_annotations:
              summary: "The daemon on bad runs its timers late."
              description: "It is short of CPU, and will be slow to repair trees."

  - interval: 1m
    input_series:
      - { series: 'mcmrpd_reload_failed{instance="bad"}', values: 1x30 }
      - { series: 'mcmrpd_reload_failed{instance="good"}', values: 1x5 0x25 }
    alert_rule_test:
      - eval_time: 30m
        alertname: McmrpdReloadFailed
        exp_alerts:
          - exp_labels: { instance: bad, severity: warning }
            exp_annotations:
              summary: "bad refused its new configuration."
              description: "It runs on the old one, and its next start may fail. Run `mcmrpd --check`."

  - interval: 1m
    input_series:
      - { series: 'mcmrpd_peer_up{instance="bad", protocol="pim", address="10.0.2.2"}', values: 0x30 }
      - { series: 'mcmrpd_peer_up{instance="good", protocol="pim", address="10.0.2.2"}', values: 1x27 0 0 0 }
    alert_rule_test:
      - eval_time: 30m
        alertname: McmrpdPeerDown
        exp_alerts:
          - exp_labels: { instance: bad, protocol: pim, address: 10.0.2.2, severity: warning }
            exp_annotations:
              summary: "bad has lost its pim peer 10.0.2.2."
              description: "`mcmrpctl show peers` has the last error."

  - interval: 1m
    input_series:
      - { series: 'mcmrpd_refused_searches{instance="bad", class="gold"}', values: 2x30 }
      - { series: 'mcmrpd_refused_searches{instance="good", class="gold"}', values: 0x27 1 1 1 }
    alert_rule_test:
      - eval_time: 30m
        alertname: McmrpdStreamsRefused
        exp_alerts:
          - exp_labels: { instance: bad, class: gold, severity: warning }
            exp_annotations:
              summary: "bad finds no gold branch from another domain."
              description: "`mcmrpctl show searches` lists the streams, and `show probes` the paths."

  - interval: 1m
    input_series:
      - { series: 'mcmrpd_unmatched_entries{instance="bad", class="gold"}', values: 2x30 }
      - { series: 'mcmrpd_unmatched_entries{instance="good", class="gold"}', values: 0x27 9 9 9 }
    alert_rule_test:
      - eval_time: 30m
        alertname: McmrpdManagerSilent
        exp_alerts:
          - exp_labels: { instance: bad, class: gold, severity: warning }
            exp_annotations:
              summary: "bad gets no answer from the tree manager."
              description: "New channels keep trees of their own. Run `mcmrpctl doctor`."

  - interval: 1m
    input_series:
      - { series: 'mcmrpd_bidirectional_trees{instance="bad", state="alone"}', values: 1x30 }
      - { series: 'mcmrpd_bidirectional_trees{instance="good", state="alone"}', values: 0x27 1 1 1 }
      - { series: 'mcmrpd_bidirectional_trees{instance="good", state="joined"}', values: 4x30 }
    alert_rule_test:
      - eval_time: 30m
        alertname: McmrpdOffTheTree
        exp_alerts:
          - exp_labels: { instance: bad, state: alone, severity: warning }
            exp_annotations:
              summary: "bad cannot join some bidirectional trees."
              description: "Its hosts hear only their own domain. Run `mcmrpctl show bidirectional`."

  - interval: 1m
    input_series:
      - { series: 'mcmrpd_bidirectional_parties{instance="bad", role="sender", state="refused"}', values: 1x30 }
      - { series: 'mcmrpd_bidirectional_parties{instance="good", role="sender", state="refused"}', values: 0x27 1 1 1 }
      - { series: 'mcmrpd_bidirectional_parties{instance="good", role="sender", state="admitted"}', values: 3x30 }
    alert_rule_test:
      - eval_time: 30m
        alertname: McmrpdNotAdmitted
        exp_alerts:
          - exp_labels: { instance: bad, role: sender, state: refused, severity: warning }
            exp_annotations:
              summary: "bad has a sender that a tree cannot take."
              description: "Run `mcmrpctl show admissions` for the bottleneck."

  - interval: 1m
    input_series:
      - { series: 'mcmrpd_unprotected_streams{instance="bad", class="gold"}', values: 1x30 }
      - { series: 'mcmrpd_unprotected_streams{instance="good", class="gold"}', values: 0x29 1 }
    alert_rule_test:
      - eval_time: 30m
        alertname: McmrpdStreamUnprotected
        exp_alerts:
          - exp_labels: { instance: bad, class: gold, severity: warning }
            exp_annotations:
              summary: "A stream in gold runs unprotected to bad."
              description: "`mcmrpctl show mroute` flags it, and `mcmrpctl explain GROUP` names the silent branch or the shared link."

  - interval: 1m
    input_series:
      - { series: 'mcmrpd_kernel_restorations_total{instance="bad", kind="route"}', values: 0+1x30 }
      - { series: 'mcmrpd_kernel_restorations_total{instance="good", kind="route"}', values: 0x25 1x5 }
    alert_rule_test:
      - eval_time: 30m
        alertname: McmrpdKernelContested
        exp_alerts:
          - exp_labels: { instance: bad, kind: route, severity: warning }
            exp_annotations:
              summary: "Other software on bad keeps changing a route of mcmrpd's."
              description: "Each time traffic may be lost for a second. The log names what was put back."

  - interval: 1m
    input_series:
      - { series: 'mcmrpd_link_capacity_bytes_per_second{instance="bad", interface="eth1"}', values: 100x30 }
      - { series: 'mcmrpd_link_load_bytes_per_second{instance="bad", interface="eth1", class="gold"}', values: 60x30 }
      - { series: 'mcmrpd_link_load_bytes_per_second{instance="bad", interface="eth1", class="silver"}', values: 38x30 }
      - { series: 'mcmrpd_link_capacity_bytes_per_second{instance="good", interface="eth1"}', values: 100x30 }
      - { series: 'mcmrpd_link_load_bytes_per_second{instance="good", interface="eth1", class="gold"}', values: 94x27 120 120 120 }
      - { series: 'mcmrpd_link_capacity_bytes_per_second{instance="good", interface="eth2"}', values: 1000x30 }
      - { series: 'mcmrpd_link_load_bytes_per_second{instance="good", interface="eth2", class="gold"}', values: 900x30 }
    alert_rule_test:
      - eval_time: 30m
        alertname: McmrpdLinkOverloaded
        exp_alerts:
          - exp_labels: { instance: bad, interface: eth1, severity: warning }
            exp_annotations:
              summary: "eth1 of bad is loaded to 98% of its capacity."
              description: "Placement has not relieved the link. `mcmrpctl show load` lists the streams on it."

  - interval: 1m
    input_series:
      - { series: 'mcmrpd_members_not_admitted{instance="bad", class="gold"}', values: 2x30 }
      - { series: 'mcmrpd_members_not_admitted{instance="good", class="gold"}', values: 0x27 1 1 1 }
    alert_rule_test:
      - eval_time: 30m
        alertname: McmrpdMembersNotAdmitted
        exp_alerts:
          - exp_labels: { instance: bad, class: gold, severity: warning }
            exp_annotations:
              summary: "bad has no room to send a gold stream to some routers."
              description: "Their members get nothing. `mcmrpctl show streams` lists them, and `mcmrpctl explain GROUP` names the full link."

  - interval: 1m
    input_series:
      - { series: 'mcmrpd_dropped_packets_total{instance="bad", class="gold", reason="policed"}', values: 0+10x30 }
      - { series: 'mcmrpd_dropped_packets_total{instance="good", class="gold", reason="policed"}', values: 0x27 50 50 50 }
      - { series: 'mcmrpd_dropped_packets_total{instance="good", class="gold", reason="duplicate"}', values: 0+10x30 }
    alert_rule_test:
      - eval_time: 30m
        alertname: McmrpdSenderPoliced
        exp_alerts:
          - exp_labels: { instance: bad, class: gold, reason: policed, severity: warning }
            exp_annotations:
              summary: "bad drops gold packets of a sender that exceeds its declared rate."
              description: "`mcmrpctl explain GROUP` names the sender. Slow it down, or raise its `rate`."
