//! The steps of a [wait](lockd_common::wait), on the kernel's maps, for every source whose waiters sleep.
//!
//! Most locks do not say who holds them, but the thread that wakes a sleeper has just let go. See
//! [`Hold`](lockd_common::sleeps::Hold).

pub mod blame;
pub mod polled;
pub mod release;
pub mod table;

use aya_ebpf::bindings::BPF_NOEXIST;
use aya_ebpf::macros::map;
use aya_ebpf::maps::LruHashMap;
use lockd_common::process::{Image, Process};
use lockd_common::sleeps::{NAMING_SAMPLES, Queue, SharedLock, SleepCounts};
use lockd_common::thread::Thread;
use lockd_common::wait::{Lock, State, Wait};
pub use release::{Release, Stacks};

use crate::kernel::bpf::Instructions;
use crate::kernel::global::global;
use crate::kernel::{bpf, maps};

/// The daemon sets its size.
#[map]
static SHARED_QUEUES: LruHashMap<SharedLock, Queue> = LruHashMap::with_max_entries(1, 0);

/// A lock's queue in all processes.
#[inline(always)]
pub fn queue_of<'a>(lock: &SharedLock) -> Option<&'a mut Queue> {
    maps::borrow(SHARED_QUEUES.get_ptr_mut(*lock))
}

/// One whose shared queue has been evicted falls back on this image's.
#[inline(always)]
pub fn lock(counts: &mut SleepCounts) -> Lock<'_, Instructions> {
    let shared = (counts.shared.inode != 0).then(|| queue_of(&counts.shared));
    Lock::new(counts, shared.flatten())
}

/// The current thread falls asleep on its `awaited`, whose `counts` these are. `word` and `is_retried` are
/// those of a [`Wait`]. Returns whether the daemon needs the stack.
#[inline(always)]
pub fn begin(
    process: &mut Process,
    thread: &mut Thread,
    counts: &mut SleepCounts,
    word: u64,
    is_retried: bool,
) -> bool {
    begin_wait(process, thread, counts, word, is_retried.into()) < NAMING_SAMPLES
}

global! {
    begin_thread_wait = fn begin_wait(process: &mut Process, thread: &mut Thread, counts: &mut SleepCounts; word, is_retried) {
        let (wait, now) = (&mut thread.wait, thread.off_since);
        if !wait.continues(thread.awaited.lock, now) {
            finish(process.image, wait);
        }
        if thread.awaited.is_lock != 0 {
            process.contended.prolong(now);
        }
        (wait.lock, wait.word, wait.is_retried) = (thread.awaited.lock, word, is_retried);
        sleep(counts, wait, now)
    }
}

global! {
    /// Returns how many sleeps on the lock began before this one.
    begin_sleep = pub fn sleep(counts: &mut SleepCounts, wait: &mut Wait; now) {
        let mut shared = None;
        if counts.shared.inode != 0 {
            shared = queue_of(&counts.shared).or_else(|| {
                let _ = SHARED_QUEUES.insert(counts.shared, maps::blank::<Queue>()?, BPF_NOEXIST.into());
                queue_of(&counts.shared)
            });
        }
        wait.sleep(&mut Lock::<Instructions>::new(counts, shared), now)
    }
}

/// Counts a wait that a timeout has ended, now that no sleep will continue it.
#[inline(always)]
pub fn finish(image: Image, wait: &mut Wait) {
    if wait.is(State::Paused) {
        match table::counts_of(image, wait.lock) {
            Some(counts) => _ = finish_in(counts, wait),
            None => wait.state = State::Idle as u64,
        }
    }
}

global! {
    finish_wait = fn finish_in(counts: &mut SleepCounts, wait: &mut Wait) {
        wait.finish::<Instructions>(counts);
        0
    }
}

global! {
    /// The current task wakes a sleeper of `process`, whose `counts` these are.
    wake_sleeper = pub fn wake(process: &mut Process, counts: &mut SleepCounts, release: &mut Release, wait: &mut Wait) {
        let now = bpf::now();
        if release.stacks == Stacks::NoRelease {
            return wait.wake::<Instructions>(lock(counts).queue(), State::Woken, now).into();
        }
        let hold = release::end_hold(process, counts, release, wait, now);
        hold.and_then(|mut hold| release::by_thread(process, counts, &mut hold)).is_some().into()
    }
}

global! {
    /// The sleeper runs again. It has stood still for `stopped_ns` while its CPU quota was spent.
    resume_sleeper = pub fn resume(counts: &mut SleepCounts, wait: &mut Wait; now, stopped_ns, is_doomed) {
        if stopped_ns != 0 {
            bpf::add(&mut counts.releasers.waiting_on_quota_ns, stopped_ns);
        }
        wait.resume(&mut lock(counts), now, is_doomed != 0);
        0
    }
}

global! {
    withdraw_sleeper = pub fn withdraw(counts: &mut SleepCounts, wait: &mut Wait) {
        wait.withdraw(&mut lock(counts), bpf::now());
        0
    }
}
