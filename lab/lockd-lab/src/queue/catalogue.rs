//! Every lock that the queue can run under.

use anyhow::{Context, Result, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use lockd_sync::foreign::Foreign;
#[cfg(target_arch = "aarch64")]
use lockd_sync::mutex::LlSc;
use lockd_sync::mutex::{Adaptive, Anderson, Clh, Heartbeat, Mcs, Tas, Ticket, Ttas};
use lockd_sync::pair::{Dekker, Peterson};
use lockd_sync::rwlock::{ReaderFirst, Sleeping, TicketRw};
use lockd_sync::wait::{Backoff, Monitor, Pause, Yield};

use super::family::{Family, PlainMutex, PlainRw, Prioritised, TimedMutex, TimedRw, TwoParty};
use super::{Policy, Report, Scenario};

/// `Family<Algorithm>`, or `Family<Algorithm<_>>` for an algorithm that takes a waiting policy.
macro_rules! lock {
    ($family:ident<$algorithm:ident<_>>) => {
        Lock {
            policies: true,
            run: |kind, scenario| match scenario.policy {
                None => $family::<$algorithm>::run(kind, scenario),
                Some(Policy::Pause) => $family::<$algorithm<Pause>>::run(kind, scenario),
                Some(Policy::Backoff) => $family::<$algorithm<Backoff>>::run(kind, scenario),
                Some(Policy::Yield) => $family::<$algorithm<Yield>>::run(kind, scenario),
                Some(Policy::Monitor) => $family::<$algorithm<Monitor>>::run(kind, scenario),
            },
            ..Lock::of::<$family<$algorithm>>()
        }
    };
    ($family:ty) => {
        Lock::of::<$family>()
    };
}

/// One line a lock.
pub static LOCKS: &[Lock] = &[
    lock!(TimedMutex<Tas<_>>),
    lock!(TimedMutex<Ttas<_>>),
    lock!(TimedMutex<Ticket<_>>),
    lock!(TimedMutex<Mcs<_>>),
    lock!(TimedMutex<Adaptive>),
    lock!(PlainMutex<Anderson<_>>),
    lock!(TimedMutex<Clh<_>>),
    lock!(PlainMutex<Heartbeat<_>>),
    #[cfg(target_arch = "aarch64")]
    lock!(TimedMutex<LlSc<_>>),
    lock!(Prioritised<Ttas<_>>),
    lock!(TwoParty<Peterson<_>>),
    lock!(TwoParty<Dekker<_>>),
    lock!(TimedRw<ReaderFirst<_>>),
    lock!(PlainRw<TicketRw<_>>),
    lock!(TimedRw<Sleeping>),
    lock!(TimedMutex<Foreign<parking_lot::RawMutex>>),
    // Its kinds would give it the name of the line above.
    lock!(TimedRw<Foreign<parking_lot::RawRwLock>>).renamed("foreign_rw"),
];

/// A lock, and what it can do.
#[derive(Clone, Copy, Debug)]
pub struct Lock {
    /// Its `kind` in lockd's metrics, less the `_read` or `_write` of a reader-writer lock.
    pub kind: &'static str,
    /// Whether it takes [`Scenario::timeout`].
    pub timeouts: bool,
    /// Whether it takes [`Scenario::policy`].
    pub policies: bool,
    admits: fn(&Scenario) -> Result<()>,
    run: fn(&'static str, &Scenario) -> Result<Report>,
}

impl Lock {
    const fn of<F: Family>() -> Self {
        Self {
            kind: F::KIND,
            timeouts: F::TIMEOUTS,
            policies: false,
            admits: F::admits,
            run: F::run,
        }
    }

    const fn renamed(self, kind: &'static str) -> Self {
        Self { kind, ..self }
    }

    /// The lock of that kind.
    pub fn find(kind: &str) -> Option<Self> {
        LOCKS.iter().find(|lock| lock.kind == kind).copied()
    }

    /// The lock that lockd reports with this `kind` label.
    pub fn reported_as(kind: &str) -> Option<Self> {
        match kind.strip_suffix("_read").or(kind.strip_suffix("_write")) {
            Some(stem) => Self::find(&format!("{stem}_rw")).or(Self::find(stem)),
            None => Self::find(kind),
        }
    }

    /// Parses a kind on the command line.
    pub fn parser() -> impl TypedValueParser<Value = Self> {
        PossibleValuesParser::new(LOCKS.iter().map(|lock| lock.kind))
            .try_map(|kind| Self::find(&kind).ok_or("no such lock"))
    }

    /// Says why this lock cannot run `scenario`, if it cannot.
    pub fn check(&self, scenario: &Scenario) -> Result<()> {
        let kind = self.kind;
        ensure!(
            self.timeouts || scenario.timeout.is_none(),
            "{kind} cannot give up a wait; drop --timeout, or choose from {}",
            kinds(|lock| lock.timeouts)
        );
        ensure!(
            self.policies || scenario.policy.is_none(),
            "{kind} has no waiting policy; drop --policy, or choose from {}",
            kinds(|lock| lock.policies)
        );
        (self.admits)(scenario).with_context(|| format!("cannot run {kind}"))
    }

    /// Runs `scenario` on a new queue, and checks that no request was lost or doubled.
    pub fn run(&self, scenario: &Scenario) -> Result<Report> {
        self.check(scenario)?;
        (self.run)(self.kind, scenario)
            .with_context(|| format!("the run under {} failed", self.kind))
    }
}

fn kinds(able: fn(&Lock) -> bool) -> String {
    let kinds: Vec<_> = LOCKS
        .iter()
        .filter(|lock| able(lock))
        .map(|lock| lock.kind)
        .collect();
    kinds.join(", ")
}
