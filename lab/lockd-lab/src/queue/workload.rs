//! The loop that each thread runs, and the sums over all threads.

use std::ops::{Deref, DerefMut};
use std::time::{Duration, Instant};

use anyhow::Result;
use serde::Serialize;

use super::Scenario;
use super::ring::Ring;
use super::waits::Waits;
use crate::crew::{self, Phase};
use crate::fairness::fairness;
use crate::ledger::{Fault, Ledger};

/// One thread's way to the ring. `None` is a wait that timed out.
pub(super) trait Handle: Send {
    fn write(&mut self, timeout: Option<Duration>) -> Option<impl DerefMut<Target = Ring>>;

    fn read(&mut self, timeout: Option<Duration>) -> Option<impl Deref<Target = Ring>> {
        self.write(timeout)
    }
}

/// The figures of a run whose queue passed its audit.
#[derive(Debug, Serialize)]
pub struct Report {
    /// The lock's kind.
    pub lock: &'static str,
    /// How many threads shared it.
    pub threads: u16,
    /// How long they ran, without the time that the last waiters took to leave.
    pub seconds: f64,
    /// How long they ran, with that time.
    pub wall_seconds: f64,
    /// Exactly the number of times that the lock was acquired.
    pub operations: u64,
    /// The operations that only read.
    pub reads: u64,
    /// Waits given up. They are not operations.
    pub timeouts: u64,
    /// Operations per second, of those that began within `seconds`.
    pub throughput: f64,
    /// The wait that one in a thousand exceeds.
    pub p999_wait_seconds: f64,
    /// The longest wait, whether it ended in the lock or in a timeout.
    pub worst_wait_seconds: f64,
    /// See [`fairness`].
    pub fairness: f64,
}

#[derive(Default)]
struct Counts {
    ledger: Ledger,
    operations: u64,
    /// Operations that got the lock before the run was over.
    in_time: u64,
    reads: u64,
    torn_reads: u64,
    timeouts: u64,
    waits: Waits,
}

/// A run whose threads have ended, and whose ring has yet to be audited.
pub(super) struct Unaudited {
    per_thread: Vec<Counts>,
    length: Duration,
    wall: Duration,
}

/// The ring that every run starts with, and its books.
pub(super) fn backlog() -> (Ring, Ledger) {
    let mut ledger = Ledger::default();
    (Ring::new(&mut ledger, u16::MAX), ledger)
}

/// Runs one thread per handle.
pub(super) fn run<H: Handle>(
    scenario: &Scenario,
    handles: impl IntoIterator<Item = H>,
) -> Result<Unaudited> {
    let start = Instant::now();
    let finished = crew::run(handles, [scenario.duration], |index, handle, phase| {
        work(scenario, index as u16, handle, phase)
    })?;
    Ok(Unaudited {
        per_thread: finished.results,
        length: finished.lengths[0],
        wall: start.elapsed(),
    })
}

fn work(scenario: &Scenario, issuer: u16, mut handle: impl Handle, phase: &Phase) -> Counts {
    let mut counts = Counts::default();
    let mut dice = fastrand::Rng::with_seed(issuer.into());
    while !phase.is_over() {
        let reading = dice.f64() < scenario.read_share;
        let asked = Instant::now();
        let mut wait = None;
        let hold = || {
            wait = Some(asked.elapsed());
            counts.operations += 1;
            counts.in_time += u64::from(!phase.is_over());
            phase.work_for(scenario.hold);
        };
        if reading {
            if let Some(ring) = handle.read(scenario.timeout) {
                counts.torn_reads += u64::from(!ring.is_still_during(hold));
                counts.reads += 1;
            }
        } else if let Some(mut ring) = handle.write(scenario.timeout) {
            let served = ring.serve(counts.ledger.issue(issuer), hold);
            counts.ledger.settle(served);
        }
        counts.timeouts += u64::from(wait.is_none());
        counts.waits.record(wait.unwrap_or_else(|| asked.elapsed()));
        phase.work_for(scenario.think);
    }
    counts
}

impl Unaudited {
    /// Checks `ring`, which began as [`backlog`], against the threads' books.
    pub(super) fn audit(self, lock: &'static str, ring: &Ring) -> Result<Report, Fault> {
        let sum = |count: fn(&Counts) -> u64| self.per_thread.iter().map(count).sum();
        let (_, mut books) = backlog();
        self.per_thread.iter().for_each(|t| books.absorb(&t.ledger));
        books.audit(ring.requests())?;
        if let torn @ 1.. = sum(|t| t.torn_reads) {
            return Err(Fault::TornReads(torn));
        }

        let shares: Vec<u64> = self.per_thread.iter().map(|t| t.in_time).collect();
        let mut waits = Waits::default();
        self.per_thread.iter().for_each(|t| waits.absorb(&t.waits));
        Ok(Report {
            lock,
            threads: shares.len() as u16,
            seconds: self.length.as_secs_f64(),
            wall_seconds: self.wall.as_secs_f64(),
            operations: sum(|t| t.operations),
            reads: sum(|t| t.reads),
            timeouts: sum(|t| t.timeouts),
            throughput: sum(|t| t.in_time) as f64 / self.length.as_secs_f64(),
            p999_wait_seconds: waits.quantile(0.999).as_secs_f64(),
            worst_wait_seconds: waits.worst.as_secs_f64(),
            fairness: fairness(&shares),
        })
    }
}
