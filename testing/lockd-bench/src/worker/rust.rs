//! The contenders written in Rust.

use std::arch::asm;
use std::ops::DerefMut;
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;
use lockd_bench::LOCK_NAME;

use crate::contender::{COUNTED, Contender, Load, PLACEMENTS, Stats, TIMED};

/// A lock that the loops below can be made for.
pub trait Counter: Sync {
    fn acquire(&self) -> impl DerefMut<Target = u64>;
    fn read(&mut self) -> u64;
}

/// Defines [`contender`] from lines of `"name" => Type: constructor(arguments), lock method`.
macro_rules! contenders {
    ($($name:literal => $lock:ty: $new:ident($($label:expr)?), $acquire:ident $(.$open:ident)?;)*) => {
        $(impl Counter for $lock {
            #[inline(always)]
            fn acquire(&self) -> impl DerefMut<Target = u64> {
                self.$acquire()$(.$open())?
            }

            fn read(&mut self) -> u64 {
                *self.get_mut()$(.$open())?
            }
        })*

        pub fn contender(name: &str) -> Option<Box<dyn Contender>> {
            match name {
                $($name => Some(Box::new(CachePadded::new(<$lock>::$new($($label,)? 0)))),)*
                _ => None,
            }
        }
    };
}

contenders! {
    "tas" => lockd_sync::TasMutex<u64>: named(LOCK_NAME), lock;
    "ttas" => lockd_sync::TtasMutex<u64>: named(LOCK_NAME), lock;
    "ticket" => lockd_sync::TicketMutex<u64>: named(LOCK_NAME), lock;
    "mcs" => lockd_sync::McsMutex<u64>: named(LOCK_NAME), lock;
    "anderson" => lockd_sync::AndersonMutex<u64>: named(LOCK_NAME), lock;
    "clh" => lockd_sync::ClhMutex<u64>: named(LOCK_NAME), lock;
    "heartbeat" => lockd_sync::HeartbeatMutex<u64>: named(LOCK_NAME), lock;
    "mutex" => lockd_sync::Mutex<u64>: named(LOCK_NAME), lock;
    "spin" => spin::mutex::SpinMutex<u64>: new(), lock;
    "parking_lot" => parking_lot::Mutex<u64>: new(), lock;
    "std" => std::sync::Mutex<u64>: new(), lock.unwrap;
}

impl<L: Counter> Contender for CachePadded<L> {
    fn pairs(&self, placement: usize, count: u64) {
        let copies: [fn(&L, u64); PLACEMENTS] = [
            pairs::<L, 0>,
            pairs::<L, 16>,
            pairs::<L, 32>,
            pairs::<L, 48>,
        ];
        copies[placement](self, count);
    }

    fn timed(&self, load: &Load) -> Stats {
        contend::<L, TIMED>(self, load)
    }

    fn counted(&self, load: &Load) -> Stats {
        contend::<L, COUNTED>(self, load)
    }

    fn counter(&mut self) -> u64 {
        self.read()
    }
}

#[inline(always)]
fn increment(counter: &mut u64) {
    // SAFETY: the pointer comes from a reference.
    unsafe { ptr::write_volatile(counter, ptr::read_volatile(counter) + 1) };
}

#[inline(never)]
fn pairs<L: Counter, const OFFSET: usize>(lock: &L, count: u64) {
    const NOP_BYTES: usize = if cfg!(target_arch = "x86_64") { 1 } else { 4 };
    // SAFETY: only no-ops.
    unsafe {
        asm!(".balign 64", ".rept {}", "nop", ".endr", const OFFSET / NOP_BYTES, options(nostack));
    }
    for _ in 0..count {
        increment(&mut lock.acquire());
    }
}

#[inline(never)]
fn contend<L: Counter, const PHASE: u32>(lock: &L, load: &Load) -> Stats {
    let now = || if PHASE == TIMED { (load.now)() } else { 0 };
    let mut stats = Stats::default();
    // Relaxed: the phase guards no data.
    while load.phase.load(Relaxed) == PHASE {
        let asked = now();
        let mut counter = lock.acquire();
        let wait = now() - asked;
        increment(&mut counter);
        (load.work)(load.hold_steps);
        drop(counter);
        stats.acquisitions += 1;
        stats.worst_wait_nanoseconds = stats.worst_wait_nanoseconds.max(wait);
        (load.work)(load.think_steps);
    }
    stats
}
