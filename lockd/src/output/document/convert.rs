//! From the model's snapshot to the document.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use lockd_common::scheduling::Cause;

use super::*;
use crate::model::census::{Division, State};
use crate::model::clock::seconds;
use crate::model::{self, stats};

/// The `cause` labels, in the order of [`Cause`].
const CAUSES: [(&str, Cause); 3] = [
    ("preempted", Cause::Preempted),
    ("throttled", Cause::Throttled),
    ("blocked", Cause::Blocked),
];

/// A hasher's keys are random.
static RUN_ID: LazyLock<String> =
    LazyLock::new(|| format!("{:016x}", RandomState::new().hash_one(())));

fn all<From: Into<To>, To>(items: Vec<From>) -> Vec<To> {
    items.into_iter().map(Into::into).collect()
}

fn by_name<From: Into<To>, To>(items: BTreeMap<&str, From>) -> BTreeMap<String, To> {
    let converted = items
        .into_iter()
        .map(|(name, item)| (name.into(), item.into()));
    converted.collect()
}

impl From<model::Snapshot> for Document {
    fn from(snapshot: model::Snapshot) -> Self {
        let mut services: Vec<Service> = all(snapshot.divisions);
        services.sort_by(|a, b| b.busy_seconds().total_cmp(&a.busy_seconds()));
        let document = Self {
            services,
            version: VERSION,
            verdict: Verdict::default(),
            blind_spots: all(snapshot.blind_spots),
            other_waits: all(snapshot.other_waits),
            locks: all(snapshot.locks),
            findings: all(snapshot.findings),
            stalls: all(snapshot.stalls),
            deadlocks: all(snapshot.deadlocks),
            hints: snapshot.hints,
            uptime_seconds: seconds(snapshot.uptime_ns),
            run_id: Some(RUN_ID.clone()),
            health: snapshot.health.into(),
        };
        Self {
            verdict: document.verdict(),
            ..document
        }
    }
}

impl From<(String, Division)> for Service {
    fn from((service, division): (String, Division)) -> Self {
        Self {
            service,
            running_seconds: division.seconds(State::Running),
            queued_seconds: division.seconds(State::Queued),
            lock_seconds: division.seconds(State::Lock),
            pool_seconds: division.seconds(State::Pool),
            io_seconds: division.seconds(State::Io),
            rest_seconds: division.seconds(State::Rest),
            unexplained_seconds: division.seconds(State::Unexplained),
        }
    }
}

impl From<model::BlindSpot> for BlindSpot {
    fn from(spot: model::BlindSpot) -> Self {
        Self {
            service: spot.service,
            unseen: spot.unseen,
            advice: spot.advice,
        }
    }
}

impl From<model::OtherWait> for OtherWait {
    fn from(wait: model::OtherWait) -> Self {
        Self {
            service: wait.labels.service,
            name: wait.labels.lock,
            sleeps: wait.sleeps,
            seconds: seconds(wait.wait_ns),
            resembles_lock: wait.resembles_lock,
            sleeper: all(wait.sleeper),
            waker: all(wait.waker),
            rule: wait.rule,
        }
    }
}

impl From<model::Health> for Health {
    fn from(health: model::Health) -> Self {
        let cost = health.cost;
        let parts = [
            ("kernel", cost.kernel_ns),
            ("probes", cost.probes_ns),
            ("daemon", cost.daemon_ns),
        ];
        Self {
            processes_watched: health.processes_watched,
            attach_errors: health.attach_errors,
            reload_failed: health.reload_failed,
            deadlocks: health.deadlocks,
            dropped_events: by_name(health.dropped),
            gaps: health.gaps,
            maps: by_name(health.maps),
            sources: by_name(health.sources),
            cpu_seconds: parts.map(|(part, ns)| (part.into(), seconds(ns))).into(),
            cpu_budget: health.cpu_budget,
            over_budget: health.is_over_budget,
            survey_period_seconds: health.survey_period_ns.map(seconds),
            sampled: health.sampled,
            host_cpus: Some(health.host_cpus),
            blind_spots: health.blind_spots,
            kubernetes_up: health.kubernetes_up,
        }
    }
}

impl From<model::Fill> for Fill {
    fn from(model::Fill { entries, capacity }: model::Fill) -> Self {
        Self { entries, capacity }
    }
}

impl From<model::SourceState> for SourceState {
    fn from(state: model::SourceState) -> Self {
        match state {
            model::SourceState::On => Self::On,
            model::SourceState::Off => Self::Off,
            model::SourceState::Unused => Self::Unused,
            model::SourceState::Failed(_) => Self::Failed,
        }
    }
}

impl From<stats::Histogram> for Histogram {
    fn from(histogram: stats::Histogram) -> Self {
        Self {
            sum_seconds: seconds(histogram.sum_ns),
            buckets: histogram.buckets.into(),
        }
    }
}

impl From<model::Lock> for Lock {
    fn from(lock: model::Lock) -> Self {
        let stats::Stats {
            waiting,
            usage,
            holders,
            stalls,
            awaits,
            ..
        } = &lock.stats;
        let runnable = CAUSES.iter().filter(|(_, cause)| *cause != Cause::Blocked);
        let preemptions: Option<ByCause<u64>> = holders.map(|holders| {
            runnable
                .map(|&(name, cause)| (name.to_owned(), holders.switches[cause as usize]))
                .collect()
        });
        let offcpu = holders.map(|holders| {
            CAUSES
                .map(|(name, cause)| (name.to_owned(), seconds(holders.offcpu_ns[cause as usize])))
                .into()
        });
        let wasted = stalls.map(|stalls| {
            [
                ("holder", stalls.wasted_on_holder_ns),
                ("successor", stalls.wasted_on_successor_ns),
            ]
            .map(|(name, ns)| (name.to_owned(), seconds(ns)))
            .into()
        });
        let sum = |by_cause: &Option<ByCause<f64>>| {
            by_cause.as_ref().map(|by_cause| by_cause.values().sum())
        };
        Self {
            lent: (lock.stats.lending.and_then(|lending| lending.lent()))
                .filter(|_| lock.labels.kind.may_lend()),
            idle_seconds: seconds(lock.stats.idle_ns),
            service: lock.labels.service,
            lock: lock.labels.lock,
            kind: lock.labels.kind.label.into(),
            estimated: lock.error.is_some(),
            waiting_seconds: Some(lock.stats.seconds_lost()),
            waiting_seconds_error: lock.error.map(|error| 2.0 * error),
            waiters: lock.waiters,
            acquisitions: usage.map(|usage| usage.acquisitions),
            contentions: waiting.contentions,
            timeouts: usage.map(|usage| usage.timeouts),
            wait_seconds: seconds(waiting.waits.sum_ns),
            hold_seconds_mean: lock.stats.mean_hold_seconds(),
            spin_seconds: usage.map(|usage| seconds(usage.spin_ns)),
            holder_preemptions: preemptions.as_ref().map(|by_cause| by_cause.values().sum()),
            holder_offcpu_seconds: sum(&offcpu),
            holder_await_seconds: awaits.map(|awaits| seconds(awaits.held_ns)),
            handoff_stalls: stalls.map(|stalls| stalls.handoffs),
            wasted_spin_seconds: sum(&wasted),
            holder_preemptions_by_cause: preemptions,
            holder_offcpu_seconds_by_cause: offcpu,
            wasted_spin_seconds_by_cause: wasted,
            wait_histogram: waiting.waits.into(),
            hold_histogram: usage.map(|usage| usage.holds.into()),
            longest_wait_seconds: seconds(lock.longest_wait_ns),
            longest_wait_is_lower_bound: lock.longest_wait_is_lower_bound,
            longest_hold_seconds: lock.longest_hold_ns.map(seconds),
            holder_stacks: all(lock.holder_stacks),
            waiter_stacks: all(lock.waiter_stacks),
        }
    }
}

impl From<model::Stack> for Stack {
    fn from(stack: model::Stack) -> Self {
        Self {
            seconds: stack.seconds,
            frames: all(stack.frames),
        }
    }
}

impl From<model::Frame> for Frame {
    fn from(frame: model::Frame) -> Self {
        Self {
            function: frame.function,
            file: frame.file,
            line: frame.line,
            module: frame.module,
            inlined: frame.inlined,
            own: frame.own,
        }
    }
}

impl From<model::Finding> for Finding {
    fn from(finding: model::Finding) -> Self {
        let problem = match finding.problem {
            model::Problem::Deadlock => Problem::Deadlock,
            model::Problem::StuckLock => Problem::StuckLock,
            model::Problem::HolderPreempted => Problem::HolderPreempted,
            model::Problem::HolderThrottled => Problem::HolderThrottled,
            model::Problem::HolderBlocked => Problem::HolderBlocked,
            model::Problem::HolderAwaits => Problem::HolderAwaits,
            model::Problem::HandoffStalls => Problem::HandoffStalls,
            model::Problem::WriterStarved => Problem::WriterStarved,
            model::Problem::LongHold => Problem::LongHold,
            model::Problem::Contention => Problem::Contention,
            model::Problem::SpinLoop => Problem::SpinLoop,
            model::Problem::PoolTooSmall => Problem::PoolTooSmall,
            model::Problem::PoolHeldAcrossCall => Problem::PoolHeldAcrossCall,
            model::Problem::PoolLeak => Problem::PoolLeak,
            model::Problem::SlowWork => Problem::SlowWork,
        };
        Self {
            problem,
            service: finding.labels.service,
            lock: finding.labels.lock,
            kind: finding.labels.kind.label.into(),
            seconds_lost: finding.seconds_lost,
            is_lower_bound: finding.is_lower_bound,
            service_cpu_seconds: finding.service_cpu_ns.map(seconds),
            title: finding.title,
            evidence: finding.evidence,
            cure: finding.cure,
        }
    }
}

impl From<model::Task> for Task {
    fn from(model::Task { name, tid }: model::Task) -> Self {
        Self { name, tid }
    }
}

impl From<model::Stall> for Stall {
    fn from(stall: model::Stall) -> Self {
        let absence = stall.absence;
        let spin = |spin: model::Spin| Spin {
            waiter: spin.waiter.into(),
            offset_seconds: seconds(spin.offset_ns),
            seconds: seconds(spin.length_ns),
        };
        Self {
            service: stall.labels.service,
            lock: stall.labels.lock,
            kind: stall.labels.kind.label.into(),
            seconds_ago: seconds(stall.age_ns),
            seconds: seconds(absence.length_ns),
            cause: CAUSES[absence.cause as usize].0.into(),
            waiting_caused_seconds: seconds(absence.waiting_caused_ns),
            holder: absence.holder.into(),
            frames: all(stall.frames),
            replaced_by: absence.replaced_by.map(Into::into),
            spins: absence.spins.into_iter().map(spin).collect(),
        }
    }
}

impl From<model::Deadlock> for Deadlock {
    fn from(deadlock: model::Deadlock) -> Self {
        let first = deadlock.threads.first();
        let service = first.map(|link| link.waits_for.service.clone());
        let link = |link: model::Deadlocked| Deadlocked {
            pid: link.pid,
            thread: link.thread.into(),
            holds: link.holds.lock,
            waits_for: link.waits_for.lock,
            kind: link.waits_for.kind.label.into(),
            frames: all(link.frames),
        };
        Self {
            service: service.unwrap_or_default(),
            pid: deadlock.pid,
            seconds: seconds(deadlock.age_ns),
            is_lower_bound: deadlock.is_lower_bound,
            threads: deadlock.threads.into_iter().map(link).collect(),
        }
    }
}
