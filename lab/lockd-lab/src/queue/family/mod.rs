//! How the workload drives each family of locks.

mod mutex;
mod pair;
mod priority;
mod rwlock;

use anyhow::Result;

pub(super) use self::mutex::{PlainMutex, TimedMutex};
pub(super) use self::pair::TwoParty;
pub(super) use self::priority::Prioritised;
pub(super) use self::rwlock::{PlainRw, TimedRw};
use super::Scenario;
use super::ring::Ring;
use super::workload::{self, Handle, Report, backlog};

/// A lock that can be put around the ring.
pub(super) trait Family: Sized {
    const KIND: &'static str;
    const TIMEOUTS: bool;

    /// Says why the family cannot run `scenario` here, if it cannot.
    fn admits(_scenario: &Scenario) -> Result<()> {
        Ok(())
    }

    fn around(ring: Ring) -> Self;

    fn handles(&mut self, threads: u16) -> impl Iterator<Item = impl Handle>;

    /// The ring, without an acquisition.
    fn into_ring(self) -> Ring;

    fn run(kind: &'static str, scenario: &Scenario) -> Result<Report> {
        let mut lock = Self::around(backlog().0);
        let run = workload::run(scenario, lock.handles(scenario.threads))?;
        Ok(run.audit(kind, &lock.into_ring())?)
    }
}

/// The methods of a family that wraps `$lock`, and whose threads share one reference to it.
macro_rules! shared_by_reference {
    ($lock:ident) => {
        fn around(ring: Ring) -> Self {
            Self($lock::named(crate::queue::NAME, ring))
        }

        fn handles(&mut self, threads: u16) -> impl Iterator<Item = impl Handle> {
            std::iter::repeat_n(&*self, threads.into())
        }

        fn into_ring(self) -> Ring {
            self.0.into_inner()
        }
    };
}
use shared_by_reference;
