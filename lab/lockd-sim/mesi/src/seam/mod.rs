//! The names that `lockd-sync/src/machine` asks of a machine.

mod atomic;
mod local;

/// The model's memory is sequentially consistent, so a fence has nothing to wait for.
pub use std::sync::atomic::fence;

pub use atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicU64};
pub use local::PerCpu;

pub use crate::per_thread;
use crate::scheduler::world;

/// A `sched_yield` that finds no other thread to run, in pauses.
const YIELD_PAUSES: u32 = 8;

/// The CPU's clock, in nanoseconds from the start.
pub fn now() -> u64 {
    world(|world| world.now)
}

/// Idles for `count` pause instructions.
pub fn pause(count: u32) {
    world(|world| world.now += u64::from(count) * world.machine.costs.pause_ns);
}

/// Returns soon, since every thread has a CPU of its own.
pub fn yield_now() {
    pause(YIELD_PAUSES);
}

/// The schedule as it is on a real machine.
pub const fn spins(schedule: &'static [u32]) -> &'static [u32] {
    schedule
}

/// These CPUs cannot watch a line.
///
/// # Safety
///
/// Nothing is required.
pub unsafe fn monitor(_: *const u8, _: impl Fn() -> bool) -> bool {
    false
}

/// Every call panics. Much of a sleeping lock's traffic is the kernel's, and the model has no
/// kernel, so any figure for such a lock would flatter it.
pub mod futex {
    use std::time::Duration;

    use super::AtomicU32;

    fn refuse() -> ! {
        panic!("the cache model has no kernel, and runs only locks that spin")
    }

    /// Panics.
    pub fn wait(_: &AtomicU32, _: u32, _: Option<Duration>) {
        refuse()
    }

    /// Panics.
    pub fn wait_either(_: [(&AtomicU32, u32); 2]) {
        refuse()
    }

    /// Panics.
    pub fn wake(_: &AtomicU32, _: i32) -> bool {
        refuse()
    }
}
