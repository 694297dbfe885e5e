# These need lockd-rules.yml. `action` says what to do.
groups:
  - name: lockd-alerts
    rules:
      - alert: LockdWastedSpin
        expr: sum without (cause) (lock:lockd_wasted_spin_seconds:rate5m) > 0.25
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: >-
            Waiters for {{ $labels.lock }} in {{ $labels.service }} on {{ $labels.instance }} burn
            over a quarter of a CPU for nothing.
          action: >-
            Use a lock that sleeps, or run no more threads than CPUs. `lockd report` on the host
            shows where the holder was.

      - alert: LockdLockContended
        expr: lock:lockd_waiting_seconds:rate5m{lock!="other"} > 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: >-
            On average, over one thread waits for {{ $labels.lock }} in {{ $labels.service }} on {{ $labels.instance }}.
          action: >-
            Run `lockd report` on the host for the code that holds it, and the cure.

      - alert: LockdHolderThrottled
        expr: |
          lock:lockd_holder_offcpu_seconds:rate5m{cause="throttled"} > 0.01
          and ignoring (cause) lock:lockd_waiting_seconds:rate5m > 0.01
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: >-
            A CPU quota stops holders of {{ $labels.lock }} in {{ $labels.service }} on
            {{ $labels.instance }} while others wait.
          action: >-
            Raise the service's CPU quota, or size its thread pools to the quota.

      - alert: LockdLockStuck
        expr: lockd_longest_wait_seconds{kind!="unclassified"} > 30
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: >-
            A thread has waited over 30 s for {{ $labels.lock }} in {{ $labels.service }} on
            {{ $labels.instance }}.
          action: >-
            Run `lockd report` on the host before you restart the service. It shows where the
            thread waits.

      - alert: LockdDeadlock
        expr: lockd_deadlocks > 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: >-
            Threads on {{ $labels.instance }} wait for each other.
          action: >-
            Run `lockd report` on the host for the cycle, restart the service, and make it take
            those locks in one order.

      # An unsent stack changes no metric, the time of an unseen switch is estimated, and what a
      # skipped hook has cost is counted under another reason. So are late probes, where they matter.
      - alert: LockdDroppingData
        expr: increase(lockd_dropped_events_total{reason!~"stack_not_sent|go_probes_rested|go_probed_late|switch_not_seen|hook_skipped"}[10m]) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: >-
            lockd on {{ $labels.instance }} keeps dropping data ({{ $labels.reason }}).
          action: >-
            Look the reason up in docs/limits.md, which names the figures that are too low and the
            limit to raise.

      - alert: LockdMapNearlyFull
        expr: lockd_map_entries / lockd_map_capacity > 0.9
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: >-
            The {{ $labels.map }} map of lockd on {{ $labels.instance }} is over 90% full.
          action: >-
            Raise the limit of that name and restart lockd, or narrow its selectors.

      - alert: LockdSourceFailed
        expr: lockd_source_up == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: >-
            lockd on {{ $labels.instance }} runs without its {{ $labels.source }} source, and misses
            those locks.
          action: >-
            Run `lockd doctor` on the host for the cause. To do without the source, turn it off
            under `[sources]`.

      - alert: LockdBlindSpot
        expr: lockd_blind_spots > 0
        for: 1h
        labels:
          severity: info
        annotations:
          summary: >-
            lockd on {{ $labels.instance }} cannot see every lock{{ with $labels.service }} of {{ . }}{{ end }}.
          action: >-
            Run `lockd report` on the host for what it misses, and how to see that.

      - alert: LockdOverBudget
        expr: |
          avg_over_time(lockd_cpu_budget_exceeded[10m]) > 0.5
          or sum without (part) (rate(lockd_cpu_seconds_total[10m])) > 2 * lockd_cpu_budget_ratio * lockd_host_cpus
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: >-
            lockd on {{ $labels.instance }} cannot keep to its CPU budget.
          action: >-
            Exclude the services with most threads or locks, or raise cpu_budget.

      - alert: LockdDown
        expr: up{job="lockd"} == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: >-
            lockd on {{ $labels.instance }} does not answer.
          action: >-
            On the host, read `journalctl -u lockd` and run `lockd doctor`. Check the listen
            address and the token.
