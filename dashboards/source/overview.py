"""Many hosts: which service loses most, and to what. It reads the recording rules."""

from grafana_foundation_sdk.builders.dashboard import DashboardLink

from parts import HOSTS, LOCKS, REAL, SERVICES, bars, graph, lock_choices, number, page

WAIT = f"lock:lockd_waiting_seconds:rate5m{{{LOCKS}}}"
SPIN = f"lock:lockd_spin_seconds:rate5m{{{LOCKS}}}"
WASTED = f"lock:lockd_wasted_spin_seconds:rate5m{{{LOCKS}}}"
AWAY = f"lock:lockd_holder_offcpu_seconds:rate5m{{{LOCKS}}}"
THREADS, CPUS = "suffix: threads", "suffix: CPUs"

DETAIL = DashboardLink("Open this lock").url(
    "/d/lockd-lock?${__url_time_range}&${datasource:queryparam}&${instance:queryparam}"
    "&var-service=${__field.labels.service:percentencode}"
    "&var-lock=${__field.labels.lock:percentencode}"
)

DASHBOARD = page(
    "overview",
    "overview",
    "Which service loses most time to locks, and to what. Rates are over five minutes.",
    lock_choices("$__all", "$__all"),
    [
        number(
            "Waiting",
            THREADS,
            "Seconds of waiting per second: the mean number of threads that wait for a lock.",
            f"sum({WAIT})",
        ).span(5),
        number(
            "Waiting now",
            THREADS,
            "The threads and tasks that waited for a lock at the last scrape.",
            f"sum(lockd_waiters{{{LOCKS}, {REAL}}})",
        ).span(5),
        number(
            "Wasted spin",
            CPUS,
            "CPU that waiters burn while the thread that they wait for is off its CPU.",
            f"sum({WASTED})",
            red=0.25,
        ).span(5),
        number(
            "Longest wait",
            "s",
            "The age of the oldest wait that has not ended. A stuck lock shows here first.",
            f"max(lockd_longest_wait_seconds{{{LOCKS}, {REAL}}})",
            red=30,
        ).span(5),
        number(
            "Deadlocks",
            "short",
            "Cycles of threads that wait for each other, in any service of these hosts.",
            f"sum(lockd_deadlocks{{{HOSTS}}})",
            red=1,
        ).span(4),
        graph(
            "Waiting, by service",
            THREADS,
            "The ten services that lose most thread time to locks.",
            {"{{service}}": f"topk(10, sum by (service) ({WAIT}))"},
        ).height(9),
        bars(
            "Worst locks",
            THREADS,
            "The ten locks with most waiting. Click one for its detail.",
            "{{service}}: {{lock}} ({{kind}})",
            f"topk(10, sum by (service, lock, kind) ({WAIT}))",
        ).data_links([DETAIL]),
        graph(
            "Waiting, by kind of lock",
            THREADS,
            "Such as pthread and Go mutexes, Java's monitors, the GIL and PostgreSQL's locks.",
            {"{{kind}}": f"topk(10, sum by (kind) ({WAIT}))"},
        ),
        graph(
            "Oldest wait, by service",
            "s",
            "A line that only climbs is a stuck lock.",
            {
                "{{service}}": "topk(10, max by (service)"
                f" (lockd_longest_wait_seconds{{{LOCKS}, {REAL}}}))"
            },
        ),
        graph(
            "Spin and wasted spin",
            CPUS,
            "Wasted spin is the part of all spin during which the holder, or the waiter that was"
            " handed the lock, had no CPU. The futex view sees neither.",
            {"all spin": f"sum({SPIN})", "wasted on the {{cause}}": f"sum by (cause) ({WASTED})"},
        ),
        graph(
            "Holders off CPU, by service and cause",
            THREADS,
            "preempted: too many runnable threads. throttled: the CPU quota ran out."
            " blocked: the holder slept or yielded.",
            {"{{service}}: {{cause}}": f"topk(10, sum by (service, cause) ({AWAY}))"},
        ),
        graph(
            "Waiting, by host",
            THREADS,
            "One host above its peers points to its load or its quota, and not to the code.",
            {"{{instance}}": f"topk(10, sum by (instance) ({WAIT}))"},
        ),
        graph(
            "Unclassified waits",
            THREADS,
            "Futex sleeps that lockd cannot tell from idling. No other panel and no alert counts"
            " them. A wait rule makes a lock of one.",
            {
                "{{service}}": "topk(10, sum by (service) (rate(lockd_wait_seconds_sum"
                f'{{{SERVICES}, kind="unclassified"}}[$__rate_interval])))'
            },
        ),
    ],
)
