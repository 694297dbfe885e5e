//! The locks that the model runs.

use anyhow::Result;
use lockd_sync_simulated::mutex::{Anderson, Clh, Mcs, Tas, Ticket, Ttas};
use lockd_sync_simulated::wait::{Backoff, Pause};

use crate::{Point, Setup, measure};

/// The largest machine.
pub const MAX_CPUS: usize = 256;

/// An algorithm with a waiting policy.
#[derive(Clone, Copy, Debug)]
pub struct Lock {
    /// Its kind, and its policy if that is not the default.
    pub name: &'static str,
    measure: fn(&'static str, usize, Setup) -> Result<Point>,
}

macro_rules! locks {
    ($($name:literal: $algorithm:ty,)*) => {
        &[$(Lock { name: $name, measure: measure::<$algorithm> }),*]
    };
}

/// One line a lock.
pub static LOCKS: &[Lock] = locks! {
    "tas": Tas,
    "ttas": Ttas,
    "ticket": Ticket,
    "tas-backoff": Tas<Backoff>,
    "ttas-backoff": Ttas<Backoff>,
    "ticket-backoff": Ticket<Backoff>,
    // The algorithm presumes a slot for every CPU.
    "anderson": Anderson<Pause, MAX_CPUS>,
    "mcs": Mcs,
    "clh": Clh,
};

impl Lock {
    /// The lock of that name.
    pub fn find(name: &str) -> Option<Self> {
        LOCKS.iter().find(|lock| lock.name == name).copied()
    }

    /// Runs it on `cpus` CPUs.
    pub fn measure(&self, cpus: usize, setup: Setup) -> Result<Point> {
        (self.measure)(self.name, cpus, setup)
    }
}
