"""lockd itself: whether it runs, and whether it records everything."""

from parts import HOSTS, choice, graph, number, page

JOB = f'{{job="lockd", {HOSTS}}}'
CHOSEN = f"{{{HOSTS}}}"
FILL = f"lockd_map_entries{CHOSEN} / lockd_map_capacity{CHOSEN}"
DROPS = f"rate(lockd_dropped_events_total{CHOSEN}[$__rate_interval])"
COST = f"rate(lockd_cpu_seconds_total{CHOSEN}[$__rate_interval])"

DASHBOARD = page(
    "health",
    "health",
    "Whether lockd runs on every host, and whether its figures are complete.",
    # From `up`, so that a host whose lockd has never answered can be chosen.
    [choice("instance", 'up{job="lockd"}')],
    [
        number("Hosts up", "short", "Daemons that answered the last scrape.", f"sum(up{JOB})"),
        number("Hosts down", "short", "Daemons that did not.", f"sum(1 - up{JOB})", red=1),
        number(
            "Processes watched",
            "short",
            "On all these hosts.",
            f"sum(lockd_processes_watched{CHOSEN})",
        ),
        number(
            "Fullest map",
            "percentunit",
            "A full kernel map drops what it has no room for.",
            f"max({FILL})",
            red=0.9,
        ),
        graph(
            "Own CPU time, by part",
            "short",
            "The CPUs that lockd takes, on the average host.",
            {"{{part}}": f"avg by (part) ({COST})"},
        ),
        graph(
            "Own CPU time, by host",
            "short",
            "The ten hosts where it takes most. docs/budget.md says how to bound it.",
            {"{{instance}}": f"topk(10, sum by (instance) ({COST}))"},
        ),
        graph(
            "Share of the budget used",
            "percentunit",
            "The survey takes up to half, and the trace the rest. A host with no budget has no line.",
            {
                "{{instance}}": f"topk(10, sum without (part) ({COST})"
                " / lockd_cpu_budget_ratio / lockd_host_cpus)"
            },
        ),
        graph(
            "Blind spots",
            "short",
            "What may hide a lock, by service. `lockd report` on the host says what it is.",
            {"{{service}}": f"topk(10, max by (service) (lockd_blind_spots{CHOSEN}))"},
        ),
        graph(
            "Sources that run",
            "short",
            "On how many hosts each source of waits is on.",
            {"{{source}}": f"sum by (source) (lockd_source_up{CHOSEN})"},
        ),
        graph(
            "Time between surveys",
            "s",
            "It grows with the number of threads, and so does the error of the estimates.",
            {"{{instance}}": f"topk(10, lockd_survey_period_seconds{CHOSEN})"},
        ),
        graph(
            "Dropped events, by reason",
            "ops",
            "What was not recorded. docs/limits.md says what each reason loses and what to do.",
            {"{{reason}}": f"sum by (reason) ({DROPS})"},
        ),
        graph(
            "Dropped events, by host",
            "ops",
            "The ten hosts that drop most.",
            {"{{instance}}": f"topk(10, sum by (instance) ({DROPS}))"},
        ),
        graph(
            "Kernel map fill",
            "percentunit",
            "Each map on the host where it is fullest. It follows load, and should not creep up.",
            {"{{map}}": f"max by (map) ({FILL})"},
        ),
        graph(
            "Locks with a series",
            "short",
            "Sets of service, lock and kind. Past the limit, new locks are summed as `other`.",
            {"{{instance}}": f"topk(10, count by (instance) (lockd_contentions_total{CHOSEN}))"},
        ),
        graph(
            "Scrape duration",
            "s",
            "Each scrape reads every watched process, so this grows with their locks and threads.",
            {"{{instance}}": f"topk(10, scrape_duration_seconds{JOB})"},
        ),
        graph(
            "Attach errors",
            "short",
            "Selectors, processes and files that could not be watched. The host's log says why.",
            {
                "{{instance}}": "topk(10, "
                f"increase(lockd_attach_errors_total{CHOSEN}[$__rate_interval]))"
            },
        ),
        graph(
            "Versions",
            "short",
            "How many hosts run each version of lockd.",
            {"{{version}}": f"count by (version) (lockd_build_info{CHOSEN})"},
        ),
        graph(
            "Processes watched, by host",
            "short",
            "Zero on a host that should have some means that no selector matches.",
            {"{{instance}}": f"topk(10, lockd_processes_watched{CHOSEN})"},
        ),
    ],
)
