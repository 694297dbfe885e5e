# Seconds per second, for each lock of each host. The overview and the alerts read these.
# Unclassified waits may be idle threads, so no rule keeps them.
groups:
  - name: lockd-rules
    rules:
      # With the waits under way. An older daemon counts only those that have ended.
      - record: lock:lockd_waiting_seconds:rate5m
        expr: |
          rate(lockd_waiting_seconds_total{kind!="unclassified"}[5m])
          or rate(lockd_wait_seconds_sum{kind!="unclassified"}[5m])
      - record: lock:lockd_wait_seconds:rate5m
        expr: rate(lockd_wait_seconds_sum{kind!="unclassified"}[5m])
      - record: lock:lockd_spin_seconds:rate5m
        expr: rate(lockd_spin_seconds_total{kind!="unclassified"}[5m])
      - record: lock:lockd_wasted_spin_seconds:rate5m
        expr: rate(lockd_wasted_spin_seconds_total{kind!="unclassified"}[5m])
      - record: lock:lockd_holder_offcpu_seconds:rate5m
        expr: rate(lockd_holder_offcpu_seconds_total{kind!="unclassified"}[5m])
