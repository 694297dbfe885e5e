//! Tells whether a task was suspended between two moments, with no hook in the runtime.
//!
//! Each thread numbers its *turns*. One ends whenever the thread is known to have left the task that
//! it ran: a wait for a lock begins or ends on it, or its scheduler runs. To learn of the scheduler, the
//! thread polls `yield_now` once with a waker of its own. tokio calls that waker when the worker runs out
//! of tasks or looks for events, which is after 61 tasks at most.

use std::cell::Cell;
use std::pin::pin;
use std::ptr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, RawWaker, RawWakerVTable, Waker};

use lockd_probe::task::Activity;

/// In a turn's number: no scheduler will say when it ends.
const UNSCHEDULED: u64 = 1;
const STEP: u64 = 2;

thread_local! {
    static NUMBER: Cell<u64> = const { Cell::new(0) };
    /// Whether the scheduler has the waker.
    static ASKED: Cell<bool> = const { Cell::new(false) };
}

/// No two threads have the same.
#[derive(Clone, Copy, Debug)]
pub struct Turn(u64);

impl Turn {
    #[inline]
    pub fn current() -> Self {
        if ASKED.get() {
            Self(NUMBER.get())
        } else {
            Self::ask_scheduler()
        }
    }

    fn ask_scheduler() -> Self {
        static THREADS: AtomicU64 = AtomicU64::new(1);
        if NUMBER.get() >> 40 == 0 {
            NUMBER.set(THREADS.fetch_add(1, Relaxed) << 40);
        }
        let before = NUMBER.get();
        ASKED.set(true);
        // SAFETY: its functions use no data, and may be called on any thread.
        let waker = unsafe { Waker::from_raw(waker(ptr::null())) };
        let _ = pin!(tokio::task::yield_now()).poll(&mut Context::from_waker(&waker));
        // With no scheduler, it has been called already.
        NUMBER.set(before);
        Self(before | if ASKED.get() { 0 } else { UNSCHEDULED })
    }

    /// What the task that ran in this turn has done since.
    pub fn activity(self) -> Activity {
        match self.0 ^ NUMBER.get() {
            0 => Activity::Ran,
            UNSCHEDULED => Activity::RanOrAwaited,
            _ => Activity::Awaited,
        }
    }

    #[inline]
    pub fn end() {
        NUMBER.set(NUMBER.get().wrapping_add(STEP));
    }
}

fn waker(data: *const ()) -> RawWaker {
    fn scheduler_runs(_: *const ()) {
        ASKED.set(false);
        Turn::end();
    }
    static TABLE: RawWakerVTable =
        RawWakerVTable::new(waker, scheduler_runs, scheduler_runs, |_| ());
    RawWaker::new(data, &TABLE)
}
