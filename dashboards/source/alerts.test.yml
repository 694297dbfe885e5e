# `promtool test rules`. In each case one series fires, after a time, and the rest stay quiet.
rule_files:
  - ../prometheus/lockd-rules.yml
  - ../prometheus/lockd-alerts.yml
evaluation_interval: 1m

tests:
  - name: LockdWastedSpin
    interval: 1m
    input_series:
      - series: 'lockd_wasted_spin_seconds_total{instance="a", service="db", lock="fires", kind="mcs", cause="holder"}'
        values: 0+9x30
      - series: 'lockd_wasted_spin_seconds_total{instance="a", service="db", lock="fires", kind="mcs", cause="successor"}'
        values: 0+9x30
      - series: 'lockd_wasted_spin_seconds_total{instance="a", service="db", lock="mild", kind="mcs", cause="holder"}'
        values: 0+12x30
      - series: 'lockd_wasted_spin_seconds_total{instance="a", service="db", lock="burst", kind="mcs", cause="holder"}'
        values: 0x17 600x12
      - series: 'lockd_wasted_spin_seconds_total{instance="a", service="db", lock="idle", kind="unclassified", cause="holder"}'
        values: 0+600x30
    alert_rule_test:
      - {alertname: LockdWastedSpin, eval_time: 5m, exp_alerts: []}
      - alertname: LockdWastedSpin
        eval_time: 24m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, service: db, lock: fires, kind: mcs}
            exp_annotations:
              summary: >-
                Waiters for fires in db on a burn over a quarter of a CPU for nothing.
              action: >-
                Use a lock that sleeps, or run no more threads than CPUs. `lockd report` on the
                host shows where the holder was.

  - name: LockdHolderThrottled
    interval: 1m
    input_series:
      - series: 'lockd_holder_offcpu_seconds_total{instance="a", service="db", lock="fires", kind="mcs", cause="throttled"}'
        values: 0+6x30
      - series: 'lockd_wait_seconds_sum{instance="a", service="db", lock="fires", kind="mcs"}'
        values: 0+6x30
      - series: 'lockd_holder_offcpu_seconds_total{instance="a", service="db", lock="uncontended", kind="mcs", cause="throttled"}'
        values: 0+6x30
      - series: 'lockd_wait_seconds_sum{instance="a", service="db", lock="uncontended", kind="mcs"}'
        values: 0x30
      - series: 'lockd_holder_offcpu_seconds_total{instance="a", service="db", lock="no quota", kind="mcs", cause="preempted"}'
        values: 0+6x30
      - series: 'lockd_holder_offcpu_seconds_total{instance="a", service="db", lock="no quota", kind="mcs", cause="throttled"}'
        values: 0x30
      - series: 'lockd_wait_seconds_sum{instance="a", service="db", lock="no quota", kind="mcs"}'
        values: 0+6x30
      - series: 'lockd_holder_offcpu_seconds_total{instance="a", service="db", lock="idle", kind="unclassified", cause="throttled"}'
        values: 0+6x30
      - series: 'lockd_wait_seconds_sum{instance="a", service="db", lock="idle", kind="unclassified"}'
        values: 0+600x30
    alert_rule_test:
      - {alertname: LockdHolderThrottled, eval_time: 5m, exp_alerts: []}
      - alertname: LockdHolderThrottled
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, service: db, lock: fires, kind: mcs, cause: throttled}
            exp_annotations:
              summary: >-
                A CPU quota stops holders of fires in db on a while others wait.
              action: >-
                Raise the service's CPU quota, or size its thread pools to the quota.

  - name: LockdLockStuck
    interval: 1m
    input_series:
      - series: 'lockd_longest_wait_seconds{instance="a", service="db", lock="fires", kind="mcs"}'
        values: 0+60x10
      - series: 'lockd_longest_wait_seconds{instance="a", service="db", lock="slow", kind="mcs"}'
        values: 20x10
      - series: 'lockd_longest_wait_seconds{instance="a", service="db", lock="cleared", kind="mcs"}'
        values: 0 0 0 0 45 0
      - series: 'lockd_longest_wait_seconds{instance="a", service="db", lock="idle", kind="unclassified"}'
        values: 0+60x10
    alert_rule_test:
      - {alertname: LockdLockStuck, eval_time: 1m, exp_alerts: []}
      - alertname: LockdLockStuck
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, service: db, lock: fires, kind: mcs}
            exp_annotations:
              summary: >-
                A thread has waited over 30 s for fires in db on a.
              action: >-
                Run `lockd report` on the host before you restart the service. It shows where the
                thread waits.

  - name: LockdDeadlock
    interval: 1m
    input_series:
      - series: 'lockd_deadlocks{instance="a"}'
        values: 0 1x10
      - series: 'lockd_deadlocks{instance="sound"}'
        values: 0x10
    alert_rule_test:
      - {alertname: LockdDeadlock, eval_time: 1m, exp_alerts: []}
      - alertname: LockdDeadlock
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: >-
                Threads on a wait for each other.
              action: >-
                Run `lockd report` on the host for the cycle, restart the service, and make it
                take those locks in one order.

  - name: LockdDroppingData
    interval: 1m
    input_series:
      - series: 'lockd_dropped_events_total{instance="a", reason="ring_full"}'
        values: 0+1x30
      - series: 'lockd_dropped_events_total{instance="once", reason="ring_full"}'
        values: 0x11 500x18
      - series: 'lockd_dropped_events_total{instance="long ago", reason="ring_full"}'
        values: 9000x30
      - series: 'lockd_dropped_events_total{instance="a", reason="stack_not_sent"}'
        values: 0+100x30
      - series: 'lockd_dropped_events_total{instance="a", reason="switch_not_seen"}'
        values: 0+100x30
      - series: 'lockd_dropped_events_total{instance="a", reason="hook_skipped"}'
        values: 0+100x30
    alert_rule_test:
      - {alertname: LockdDroppingData, eval_time: 10m, exp_alerts: []}
      - alertname: LockdDroppingData
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, reason: ring_full}
            exp_annotations:
              summary: >-
                lockd on a keeps dropping data (ring_full).
              action: >-
                Look the reason up in docs/limits.md, which names the figures that are too low and
                the limit to raise.

  - name: LockdMapNearlyFull
    interval: 1m
    input_series:
      - series: 'lockd_map_entries{instance="a", map="threads"}'
        values: 95x20
      - series: 'lockd_map_capacity{instance="a", map="threads"}'
        values: 100x20
      - series: 'lockd_map_entries{instance="a", map="locks"}'
        values: 85x20
      - series: 'lockd_map_capacity{instance="a", map="locks"}'
        values: 100x20
    alert_rule_test:
      - {alertname: LockdMapNearlyFull, eval_time: 5m, exp_alerts: []}
      - alertname: LockdMapNearlyFull
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, map: threads}
            exp_annotations:
              summary: >-
                The threads map of lockd on a is over 90% full.
              action: >-
                Raise the limit of that name and restart lockd, or narrow its selectors.

  - name: LockdSourceFailed
    interval: 1m
    input_series:
      - series: 'lockd_source_up{instance="a", source="futex"}'
        values: 0x10
      - series: 'lockd_source_up{instance="a", source="instrumented"}'
        values: 1x10
    alert_rule_test:
      - {alertname: LockdSourceFailed, eval_time: 4m, exp_alerts: []}
      - alertname: LockdSourceFailed
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, source: futex}
            exp_annotations:
              summary: >-
                lockd on a runs without its futex source, and misses those locks.
              action: >-
                Run `lockd doctor` on the host for the cause. To do without the source, turn it off
                under `[sources]`.

  - name: LockdDown
    interval: 1m
    input_series:
      - series: 'up{job="lockd", instance="a"}'
        values: 1 0x10
      - series: 'up{job="lockd", instance="restarted"}'
        values: 1x6 0 0 1 1
      - series: 'up{job="lockd", instance="sound"}'
        values: 1x10
      - series: 'up{job="node", instance="a"}'
        values: 0x10
    alert_rule_test:
      - {alertname: LockdDown, eval_time: 4m, exp_alerts: []}
      - alertname: LockdDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, job: lockd, instance: a}
            exp_annotations:
              summary: >-
                lockd on a does not answer.
              action: >-
                On the host, read `journalctl -u lockd` and run `lockd doctor`. Check the listen
                address and the token.

  - name: LockdLockContended
    interval: 1m
    input_series:
      - series: 'lockd_wait_seconds_sum{instance="a", service="db", lock="fires", kind="go_mutex"}'
        values: 0+90x30
      - series: 'lockd_wait_seconds_sum{instance="a", service="db", lock="mild", kind="go_mutex"}'
        values: 0+30x30
      - series: 'lockd_wait_seconds_sum{instance="a", service="db", lock="other", kind="go_mutex"}'
        values: 0+90x30
      - series: 'lockd_wait_seconds_sum{instance="a", service="db", lock="idle", kind="unclassified"}'
        values: 0+900x30
    alert_rule_test:
      - {alertname: LockdLockContended, eval_time: 10m, exp_alerts: []}
      - alertname: LockdLockContended
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, service: db, lock: fires, kind: go_mutex}
            exp_annotations:
              summary: >-
                On average, over one thread waits for fires in db on a.
              action: >-
                Run `lockd report` on the host for the code that holds it, and the cure.

  - name: LockdBlindSpot
    interval: 1m
    input_series:
      - series: 'lockd_blind_spots{instance="a", service="fires"}'
        values: 1x70
      - series: 'lockd_blind_spots{instance="a"}'
        values: 0x70
      - series: 'lockd_blind_spots{instance="a", service="brief"}'
        values: 1x30 0x40
    alert_rule_test:
      - {alertname: LockdBlindSpot, eval_time: 30m, exp_alerts: []}
      - alertname: LockdBlindSpot
        eval_time: 65m
        exp_alerts:
          - exp_labels: {severity: info, instance: a, service: fires}
            exp_annotations:
              summary: >-
                lockd on a cannot see every lock of fires.
              action: >-
                Run `lockd report` on the host for what it misses, and how to see that.

  - name: LockdOverBudget
    interval: 1m
    input_series:
      - series: 'lockd_cpu_seconds_total{instance="fires", part="kernel"}'
        values: 0+3x50
      - series: 'lockd_cpu_seconds_total{instance="fires", part="daemon"}'
        values: 0+3x50
      - series: 'lockd_cpu_seconds_total{instance="large", part="kernel"}'
        values: 0+3x50
      - series: 'lockd_cpu_seconds_total{instance="large", part="daemon"}'
        values: 0+3x50
      - series: 'lockd_cpu_budget_ratio{instance="fires"}'
        values: 0.01x50
      - series: 'lockd_cpu_budget_ratio{instance="large"}'
        values: 0.01x50
      - series: 'lockd_host_cpus{instance="fires"}'
        values: 2x50
      - series: 'lockd_host_cpus{instance="large"}'
        values: 16x50
      - series: 'lockd_cpu_budget_exceeded{instance="says so"}'
        values: 1x50
      - series: 'lockd_cpu_budget_exceeded{instance="briefly"}'
        values: 0x20 1x3 0x27
    alert_rule_test:
      - {alertname: LockdOverBudget, eval_time: 20m, exp_alerts: []}
      - alertname: LockdOverBudget
        eval_time: 45m
        exp_alerts:
          - exp_labels: {severity: warning, instance: fires}
            exp_annotations:
              summary: >-
                lockd on fires cannot keep to its CPU budget.
              action: >-
                Exclude the services with most threads or locks, or raise cpu_budget.
          - exp_labels: {severity: warning, instance: says so}
            exp_annotations:
              summary: >-
                lockd on says so cannot keep to its CPU budget.
              action: >-
                Exclude the services with most threads or locks, or raise cpu_budget.

  - name: LockdLockContended, while no wait ends
    interval: 1m
    input_series:
      - series: 'lockd_waiting_seconds_total{instance="a", service="db", lock="fires", kind="futex"}'
        values: 0+180x30
      - series: 'lockd_wait_seconds_sum{instance="a", service="db", lock="fires", kind="futex"}'
        values: 7x30
    alert_rule_test:
      - alertname: LockdLockContended
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, service: db, lock: fires, kind: futex}
            exp_annotations:
              summary: >-
                On average, over one thread waits for fires in db on a.
              action: >-
                Run `lockd report` on the host for the code that holds it, and the cure.
