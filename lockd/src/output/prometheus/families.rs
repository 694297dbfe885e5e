//! Every metric, and where in a snapshot it comes from. What a view cannot see has no sample.

use std::collections::BTreeMap;

use prometheus::proto::Metric;
use prometheus::proto::MetricType::{self, COUNTER, GAUGE};

use super::sample::{counter, gauge};
use crate::model::workload;
use crate::output::document::{ByCause, Fill, Health, Histogram, Lock, SourceState};

pub struct Family<T> {
    pub name: &'static str,
    pub kind: MetricType,
    pub help: &'static str,
    pub samples: fn(&T) -> Vec<Metric>,
}

pub struct Histograms {
    pub name: &'static str,
    pub help: &'static str,
    pub values: fn(&Lock) -> Option<&Histogram>,
}

pub static HISTOGRAMS: [Histograms; 2] = [
    Histograms {
        name: "lockd_wait_seconds",
        help: "From the first failed try to the end of the wait.",
        values: |lock| Some(&lock.wait_histogram),
    },
    Histograms {
        name: "lockd_hold_seconds",
        help: "How long the lock was held, estimated from an unbiased sample.",
        values: |lock| lock.hold_histogram.as_ref(),
    },
];

pub static OF_LOCKS: [Family<Lock>; 13] = [
    Family {
        name: "lockd_waiting_seconds_total",
        kind: COUNTER,
        help: "Time spent waiting, with that of the waits under way.",
        samples: |lock| one(lock, counter, lock.waiting_seconds),
    },
    Family {
        name: "lockd_waiters",
        kind: GAUGE,
        help: "Threads or tasks that wait now.",
        samples: |lock| one(lock, gauge, lock.waiters.map(|waiters| waiters as f64)),
    },
    Family {
        name: "lockd_acquisitions_total",
        kind: COUNTER,
        help: "Acquisitions.",
        samples: |lock| one(lock, count, lock.acquisitions),
    },
    Family {
        name: "lockd_contentions_total",
        kind: COUNTER,
        help: "Acquisitions that had to wait.",
        samples: |lock| one(lock, count, Some(lock.contentions)),
    },
    Family {
        name: "lockd_timeouts_total",
        kind: COUNTER,
        help: "Waits given up.",
        samples: |lock| one(lock, count, lock.timeouts),
    },
    Family {
        name: "lockd_longest_wait_seconds",
        kind: GAUGE,
        help: "The age of the oldest wait that has not ended.",
        samples: |lock| {
            let known = !lock.is_unclassified();
            one(lock, gauge, known.then_some(lock.longest_wait_seconds))
        },
    },
    Family {
        name: "lockd_longest_hold_seconds",
        kind: GAUGE,
        help: "At least how old the oldest hold that has not ended is.",
        samples: |lock| one(lock, gauge, lock.longest_hold_seconds),
    },
    Family {
        name: "lockd_spin_seconds_total",
        kind: COUNTER,
        help: "The part of waits spent on a CPU.",
        samples: |lock| one(lock, counter, lock.spin_seconds),
    },
    Family {
        name: "lockd_holder_preemptions_total",
        kind: COUNTER,
        help: "Times that a holder was switched out while it could run.",
        samples: |lock| by_cause(lock, count, &lock.holder_preemptions_by_cause),
    },
    Family {
        name: "lockd_holder_offcpu_seconds_total",
        kind: COUNTER,
        help: "Time that holders spent off a CPU.",
        samples: |lock| by_cause(lock, counter, &lock.holder_offcpu_seconds_by_cause),
    },
    Family {
        name: "lockd_holder_await_seconds_total",
        kind: COUNTER,
        help: "Time that tasks held the lock across an await while others waited, from a sample.",
        samples: |lock| one(lock, counter, lock.holder_await_seconds),
    },
    Family {
        name: "lockd_handoff_stalls_total",
        kind: COUNTER,
        help: "Times that the lock was handed to a waiter that was off its CPU.",
        samples: |lock| one(lock, count, lock.handoff_stalls),
    },
    Family {
        name: "lockd_wasted_spin_seconds_total",
        kind: COUNTER,
        help: "Spin while the holder or the successor was off its CPU.",
        samples: |lock| by_cause(lock, counter, &lock.wasted_spin_seconds_by_cause),
    },
];

pub static OF_HEALTH: [Family<Health>; 17] = [
    Family {
        name: "lockd_dropped_events_total",
        kind: COUNTER,
        help: "What was not recorded.",
        samples: |health| by_label("reason", count, &health.dropped_events),
    },
    Family {
        name: "lockd_attach_errors_total",
        kind: COUNTER,
        help: "Selectors, processes and files that could not be watched. The log says why.",
        samples: |health| vec![count(&[], health.attach_errors)],
    },
    Family {
        name: "lockd_config_reload_failed",
        kind: GAUGE,
        help: "1 if the last reload was refused, so that older settings are in force.",
        samples: |health| vec![gauge(&[], health.reload_failed.into())],
    },
    Family {
        name: "lockd_deadlocks",
        kind: GAUGE,
        help: "Cycles of threads that wait for each other.",
        samples: |health| vec![gauge(&[], health.deadlocks as f64)],
    },
    Family {
        name: "lockd_processes_watched",
        kind: GAUGE,
        help: "Processes being watched.",
        samples: |health| vec![gauge(&[], health.processes_watched as f64)],
    },
    Family {
        name: "lockd_map_entries",
        kind: GAUGE,
        help: "Entries in a kernel map.",
        samples: |health| by_map(health, |fill| fill.entries),
    },
    Family {
        name: "lockd_map_capacity",
        kind: GAUGE,
        help: "Entries that a kernel map has room for.",
        samples: |health| by_map(health, |fill| fill.capacity),
    },
    Family {
        name: "lockd_source_up",
        kind: GAUGE,
        help: "1 if a source of waits runs, and 0 if it has failed. One that is not wanted has no sample.",
        samples: |health| {
            let sample = |(name, state): (&String, &SourceState)| match state {
                SourceState::On => Some(gauge(&[("source", name)], 1.0)),
                SourceState::Failed => Some(gauge(&[("source", name)], 0.0)),
                SourceState::Off | SourceState::Unused => None,
            };
            health.sources.iter().filter_map(sample).collect()
        },
    },
    Family {
        name: "lockd_cpu_seconds_total",
        kind: COUNTER,
        help: "The CPU time that lockd itself has taken.",
        samples: |health| by_label("part", counter, &health.cpu_seconds),
    },
    Family {
        name: "lockd_cpu_budget_ratio",
        kind: GAUGE,
        help: "The share of the host's CPU time that lockd may take.",
        samples: |health| Vec::from_iter(health.cpu_budget.map(|share| gauge(&[], share))),
    },
    Family {
        name: "lockd_cpu_budget_exceeded",
        kind: GAUGE,
        help: "1 if lockd cannot keep to that share.",
        samples: |health| {
            Vec::from_iter(
                health
                    .cpu_budget
                    .map(|_| gauge(&[], health.over_budget.into())),
            )
        },
    },
    Family {
        name: "lockd_survey_period_seconds",
        kind: GAUGE,
        help: "The mean time between two looks at every thread.",
        samples: |health| {
            Vec::from_iter(
                health
                    .survey_period_seconds
                    .map(|period| gauge(&[], period)),
            )
        },
    },
    Family {
        name: "lockd_sampling_ratio",
        kind: GAUGE,
        help: "The share of the time that a surveyed service has lately been traced. Its figures are estimates.",
        samples: |health| by_label("service", gauge, &health.sampled),
    },
    Family {
        name: "lockd_host_cpus",
        kind: GAUGE,
        help: "The CPUs that the budget is a share of.",
        samples: |health| Vec::from_iter(health.host_cpus.map(|cpus| gauge(&[], cpus as f64))),
    },
    Family {
        name: "lockd_blind_spots",
        kind: GAUGE,
        help: "What may hide a lock: in a service, or with an empty name, in all. A report says what.",
        samples: |health| {
            let sample = |labels: &[(&str, &str)], spots| gauge(labels, spots as f64);
            by_label("service", sample, &health.blind_spots)
        },
    },
    Family {
        name: "lockd_kubernetes_up",
        kind: GAUGE,
        help: "1 if the API server is being heard, and 0 if new containers are named by their ids.",
        samples: |health| Vec::from_iter(health.kubernetes_up.map(|up| gauge(&[], up.into()))),
    },
    Family {
        name: "lockd_build_info",
        kind: GAUGE,
        help: "Always 1.",
        samples: |_| vec![gauge(&[("version", env!("CARGO_PKG_VERSION"))], 1.0)],
    },
];

type Sample<V> = fn(&[(&str, &str)], V) -> Metric;

fn count(labels: &[(&str, &str)], value: u64) -> Metric {
    counter(labels, value as f64)
}

pub fn labels(lock: &Lock) -> Vec<(&str, &str)> {
    let own = [
        ("service", &*lock.service),
        ("lock", &lock.lock),
        ("kind", &lock.kind),
    ];
    (own.into_iter().chain(workload::labels(&lock.service))).collect()
}

fn one<V>(lock: &Lock, sample: Sample<V>, value: Option<V>) -> Vec<Metric> {
    Vec::from_iter(value.map(|value| sample(&labels(lock), value)))
}

fn by_cause<V: Copy>(lock: &Lock, sample: Sample<V>, values: &Option<ByCause<V>>) -> Vec<Metric> {
    let (labels, causes) = (labels(lock), values.iter().flatten());
    causes
        .map(|(cause, &value)| sample(&[&labels[..], &[("cause", cause)]].concat(), value))
        .collect()
}

fn by_label<V: Copy>(label: &str, sample: Sample<V>, values: &BTreeMap<String, V>) -> Vec<Metric> {
    values
        .iter()
        .map(|(name, &value)| sample(&[(label, name)], value))
        .collect()
}

fn by_map(health: &Health, value: fn(&Fill) -> u64) -> Vec<Metric> {
    let maps = health.maps.iter();
    maps.map(|(map, fill)| gauge(&[("map", map)], value(fill) as f64))
        .collect()
}
