//! The pieces that scenarios are made of.

use std::sync::Arc;

use lockd_sync::mutex::{Abort, Transactions};
use loom::cell::UnsafeCell;

/// Clock ticks under which few timers of a lock fire, some do, and all do.
pub const TICKS_NS: [u64; 3] = [2_000, 20_000, 5_000_000];

/// Data that fails the model if two accesses to it are not ordered.
#[derive(Default)]
pub struct Count(UnsafeCell<u32>);

// SAFETY: loom checks every access, and runs one thread at a time.
unsafe impl Sync for Count {}

impl Count {
    pub fn get(&self) -> u32 {
        // SAFETY: as above.
        self.0.with(|count| unsafe { *count })
    }

    pub fn bump(&self) {
        // SAFETY: as above.
        self.0.with_mut(|count| unsafe { *count += 1 });
    }
}

/// Loom has no transactions, so these always abort. That leaves the retries and the way to the lock.
pub enum Aborting {}

// SAFETY: none begins.
unsafe impl Transactions for Aborting {
    fn is_available() -> bool {
        true
    }

    fn is_active() -> bool {
        false
    }

    unsafe fn begin() -> Result<(), Abort> {
        Err(Abort::Other)
    }

    unsafe fn commit() {
        unreachable!()
    }

    unsafe fn abort(_: Abort) -> ! {
        unreachable!()
    }
}

/// Runs `role` on a thread of its own, and returns a function that joins it.
pub fn start<S: 'static, T: 'static, F: FnOnce(&S) -> T + 'static>(
    shared: &Arc<S>,
    role: F,
) -> impl FnOnce() -> T + use<S, T, F> {
    let shared = Arc::clone(shared);
    let thread = loom::thread::spawn(move || role(&shared));
    || thread.join().unwrap()
}

/// Counts one if the lock was taken, and returns how many that was.
pub fn bump_if(guard: Option<impl std::ops::Deref<Target = Count>>) -> u32 {
    guard.map(|count| count.bump()).is_some().into()
}

#[test]
#[should_panic(expected = "Causality violation")]
fn the_model_catches_a_missing_lock() {
    lockd_sync::explore(2, 0, || {
        let count = Arc::new(Count::default());
        let other = start(&count, Count::bump);
        count.bump();
        other();
    });
}
