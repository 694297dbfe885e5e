//! Waits that are too brief and too frequent to time, some of which lose their CPU.

use std::cell::Cell;
use std::thread;
use std::time::Duration;

use lockd_sync::mutex::{Algorithm, Lock};
use lockd_sync::wait::{GaveUp, Idling, Waiter};
use serde_json::{Value, json};

use crate::clocks::wall;

thread_local! {
    static NAPS: Cell<bool> = const { Cell::new(false) };
}

/// Every acquisition waits. The nap stands in for a preemption.
struct Grudging;

// SAFETY: one thread uses it.
unsafe impl Algorithm for Grudging {
    const KIND: &'static str = "grudging";
    const IDLING: Idling = Idling::Spins;
    const INIT: Self = Self;
    type Token = ();
    type Place = ();

    fn try_lock(&self) -> Option<()> {
        None
    }

    fn arrive(&self) -> Result<(), ()> {
        Err(())
    }

    unsafe fn wait(&self, (): (), waiter: &mut Waiter<'_>) -> Result<(), GaveUp> {
        waiter.pause(1);
        if NAPS.take() {
            thread::sleep(Duration::from_micros(500));
        }
        Ok(())
    }

    unsafe fn unlock(&self, (): ()) {}

    fn is_locked(&self) -> bool {
        false
    }
}

pub fn waits() -> Value {
    let (lock, start) = (Lock::<Grudging, ()>::named("subject", ()), wall());
    let (rounds, brief, mut napped) = (1000, 100, 0.0);
    for _ in 0..rounds {
        (0..brief).for_each(|_| drop(lock.lock()));
        NAPS.set(true);
        let before = wall();
        drop(lock.lock());
        napped += wall() - before;
    }
    json!({"contentions": rounds * (brief + 1), "napped": napped, "wall": wall() - start})
}
