# Prometheus alerting rules. They expect one scrape job for each cluster, with a name that starts
# with "understudy". The rules about links hold for every way of replicating: see the label `way`.
groups:
  - name: understudy
    rules:
      - alert: UnderstudyDown
        expr: up{job=~"understudy.*"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"

      - alert: UnderstudyNoPrimary
        expr: sum by (job) (understudy_role{role="primary"}) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.job }} has no primary; run `understudy failover`"

      - alert: UnderstudyTwoPrimaries
        expr: sum by (job) (understudy_role{role="primary"}) > 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.job }} has more than one primary; keep clients from the one with the lower epoch"

      - alert: UnderstudyNoQuorum
        expr: understudy_takes_writes == 0 and on (job, instance) understudy_role{role="primary"} == 1 and on (job, instance) understudy_link_error{way="standby"} == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses writes and has lost a standby; /health/primary says why"

      - alert: UnderstudyNoSpareVoter
        expr: understudy_spare_voters == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The loss of one more voter of {{ $labels.job }} would stop writes"

      - alert: UnderstudyFrequentElections
        expr: sum by (job, cause) (increase(understudy_elections_total{cause!="operator"}[10m])) > 5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} keeps electing new primaries, with the cause {{ $labels.cause }}"

      - alert: UnderstudyFailoverModePending
        expr: understudy_failover_mode_pending == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Failover is not as the config of {{ $labels.instance }} asks; `understudy status` says why"

      - alert: UnderstudyGoingOnAlone
        expr: understudy_alone == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has the only copy of new writes; bring its standbys back"

      - alert: UnderstudyPolicyWeakened
        expr: understudy_policy_weakened == 1 and on (job, instance) understudy_role{role="primary"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Commits on {{ $labels.instance }} wait for fewer standbys than its config asks for"

      - alert: UnderstudyMembersDisagree
        expr: max by (job) (understudy_members) != min by (job) (understudy_members)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The members of {{ $labels.job }} have different standby_remotes; `understudy status` shows them"

      - alert: UnderstudyBrokenConfig
        expr: understudy_role{role="detected_broken_config"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is in detected_broken_config; choose one primary"

      - alert: UnderstudyFailed
        expr: understudy_failed == 1 unless on (job, instance) understudy_role{role="detected_broken_config"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write to its disk; /health says why"

      - alert: UnderstudyDamaged
        expr: understudy_damaged == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has a damaged database file; understudy status names it"

      - alert: UnderstudyReplicationError
        expr: understudy_link_error == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.way }} replication between {{ $labels.instance }} and {{ $labels.peer }} is failing"

      - alert: UnderstudyLagUnknown
        expr: understudy_link_error{way=~"standby|cross_cluster", direction="downstream"} unless understudy_link_lag_seconds
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} has not caught up with {{ $labels.instance }}"

      - alert: UnderstudyLagging
        expr: understudy_link_lag_seconds > 30
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.way }} replication between {{ $labels.instance }} and {{ $labels.peer }} is {{ $value | humanizeDuration }} behind"

      - alert: UnderstudyLogNearCap
        expr: understudy_log_bytes > 0.8 * understudy_log_max_bytes
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A slow reader holds the log of {{ $labels.instance }}, and will soon be cut loose"

      - alert: UnderstudyHistorySetAside
        expr: understudy_set_aside_histories > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} holds writes that lost a fork; run `understudy set-aside`"

      # Each member reports when it last heard from a backup, and the latest counts.
      - alert: UnderstudyBackupStopped
        expr: >-
          min by (job, backup) (understudy_backup_age_seconds{follow="true"}) > 120
          and min by (job, backup) (understudy_backup_age_seconds{follow="true"}) == min by (job, backup) (understudy_backup_age_seconds)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Backup {{ $labels.backup }} of {{ $labels.job }} has not followed for {{ $value | humanizeDuration }}"

      - alert: UnderstudyCertificateError
        expr: understudy_certificate_error == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.listener }} certificate of {{ $labels.instance }} has expired, or its renewal cannot be used"

      - alert: UnderstudyCertificateExpiring
        expr: understudy_certificate_expiry_timestamp_seconds - time() < 7 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.listener }} certificate of {{ $labels.instance }} expires within a week"

      - alert: UnderstudyMeshNodeAlone
        expr: understudy_mesh_active_peers == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} reaches no mesh peer, so it alone holds the writes that it takes"

      - alert: UnderstudyCrossClusterStopped
        expr: understudy_cross_cluster_stopped == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Cross-cluster replication is stopped on {{ $labels.instance }}"

      - alert: UnderstudyCrossClusterDiverged
        expr: understudy_cross_cluster_diverged_databases > 0
        labels: {severity: warning}
        annotations:
          summary: "A copy on {{ $labels.instance }} lacks a skipped task; seed it again"

      - alert: UnderstudyReplicantHung
        expr: understudy_tree_hung_nodes > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} nodes have stopped reporting to the metadb {{ $labels.instance }}"
