//! Says when a process's threads are sampled in case they hold a lock. See
//! [`Following`](lockd_common::process::Following).

use lockd_common::process::Process;
use lockd_common::sleeps::SleepCounts;
use lockd_common::thread::Thread;

use crate::kernel::bpf;
use crate::kernel::settings::setting;

/// For how long after a lock without an owner word was last wanted.
const FOLLOWED_FOR_NS: u64 = 60_000_000_000;

#[inline(always)]
pub fn is_on(process: &Process, now: u64) -> bool {
    setting!(user_copy_is_safe) != 0 && now < process.following.until
}

/// Whether a running thread may be keeping another waiting.
#[inline(always)]
pub fn has_sleepers(process: &Process, now: u64) -> bool {
    let has_any = process.following.sleepers | process.following.shares_locks != 0;
    (is_on(process, now) & has_any) | (now < process.following.tasks_until)
}

#[inline(always)]
pub fn prolong(process: &mut Process, now: u64) {
    if now >= process.following.until {
        process.following.since = now;
    }
    process.following.until = now + FOLLOWED_FOR_NS;
}

/// The thread falls asleep on such a lock.
#[inline(never)]
pub fn add_sleeper(process: &mut Process, thread: &mut Thread, totals: &SleepCounts) {
    prolong(process, thread.off_since);
    if totals.shared.inode != 0 {
        process.following.shares_locks = 1;
    }
    bpf::add(&mut process.following.sleepers, 1);
    thread.is_counted = 1;
}

/// The thread is back, from whatever it was.
#[inline(always)]
pub fn remove_sleeper(process: &mut Process, thread: &mut Thread) {
    if thread.is_counted != 0 {
        thread.is_counted = 0;
        bpf::add(&mut process.following.sleepers, u64::MAX);
    }
}
