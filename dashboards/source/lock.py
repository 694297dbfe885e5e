"""One lock: how long threads wait, how much of that burns CPU, and why."""

from parts import LOCKS, REAL, graph, heat, lock_choices, page

CHOSEN = f"{{{LOCKS}, {REAL}}}"


def rate(metric: str, by: str = "") -> str:
    return f"sum by ({by}) (rate(lockd_{metric}{CHOSEN}[$__rate_interval]))"


def quantiles(histogram: str) -> dict[str, str]:
    buckets = rate(f"{histogram}_bucket", "le")
    shares = {"median": 0.5, "p99": 0.99, "p99.9": 0.999}
    return {
        "mean": f"{rate(f'{histogram}_sum')} / {rate(f'{histogram}_count')}",
        **{name: f"histogram_quantile({share}, {buckets})" for name, share in shares.items()},
    }


BY_HOST = rate("waiting_seconds_total", "instance, kind")

DASHBOARD = page(
    "lock",
    "lock detail",
    "The waits, holds and stalls of one lock. A figure that its view cannot see has no data.",
    lock_choices(None, None),
    [
        heat(
            "Waits",
            "Ended waits per second, by length. A band in the milliseconds above one in the"
            " microseconds is a holder that lost its CPU.",
            f"lockd_wait_seconds_bucket{CHOSEN}",
        ),
        graph(
            "Wait quantiles",
            "s",
            "Among the acquisitions that had to wait. Buckets are two to a decade, so a quantile"
            " is right within a factor of about three. Under a budget, all are estimates.",
            quantiles("wait_seconds"),
        ),
        heat(
            "Holds",
            "Holds per second, by length, estimated from a sample. The futex view sees none.",
            f"lockd_hold_seconds_bucket{CHOSEN}",
        ),
        graph(
            "Hold quantiles",
            "s",
            "How long the lock is held, estimated from a sample. The futex view sees none.",
            quantiles("hold_seconds"),
        ),
        graph(
            "Spin against wasted spin",
            "suffix: threads",
            "Waiting includes spin, and spin includes wasted spin. Where most spin is wasted, use"
            " a lock that sleeps, or fewer threads.",
            {
                "waiting": rate("waiting_seconds_total"),
                "spin": rate("spin_seconds_total"),
                "wasted on the {{cause}}": rate("wasted_spin_seconds_total", "cause"),
            },
        ),
        graph(
            "Holders off CPU, by cause",
            "suffix: threads",
            "preempted: run fewer threads. throttled: raise the CPU quota. blocked: move the"
            " sleep or the I/O out of the critical section.",
            {"{{cause}}": rate("holder_offcpu_seconds_total", "cause")},
        ),
        graph(
            "Acquisitions",
            "ops",
            "All acquisitions, those that had to wait, and waits given up. The futex view sees"
            " only the waits that slept.",
            {
                "acquisitions": rate("acquisitions_total"),
                "contentions": rate("contentions_total"),
                "timeouts": rate("timeouts_total"),
            },
        ),
        graph(
            "Stalls",
            "ops",
            "Holders switched out while they could run, and hand-offs to a waiter without a CPU.",
            {
                "holder {{cause}}": rate("holder_preemptions_total", "cause"),
                "hand-off": rate("handoff_stalls_total"),
            },
        ),
        graph(
            "Oldest unfinished wait and hold",
            "s",
            "The histograms count a wait when it ends. A line that climbs here is a stuck lock.",
            {
                "wait": f"max(lockd_longest_wait_seconds{CHOSEN})",
                "hold": f"max(lockd_longest_hold_seconds{CHOSEN})",
            },
        ),
        graph(
            "Waiting, by host",
            "suffix: threads",
            "The ten hosts and kinds with most waiting for this lock.",
            {"{{instance}} ({{kind}})": f"topk(10, {BY_HOST})"},
        ),
        graph(
            "Waiters",
            "suffix: threads",
            "How many threads or tasks waited at each scrape.",
            {"waiters": f"sum(lockd_waiters{CHOSEN})"},
        ).span(24),
    ],
)
