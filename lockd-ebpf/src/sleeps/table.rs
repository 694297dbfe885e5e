//! The map of sleeps for the sources that count nothing else. Its keys are
//! [`sleeps::key`](lockd_common::sleeps::key)s.

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use lockd_common::losses::Loss;
use lockd_common::process::{Image, LockKey, Process};
use lockd_common::sleeps::{SleepCounts, source_of};
use lockd_common::source::SourceId;
use lockd_common::thread::{Awaited, Thread};

use crate::kernel::settings::setting;
use crate::kernel::{bpf, maps};

/// The daemon sets its size, and has its entries removed.
#[map]
static SLEEPS: HashMap<LockKey, SleepCounts> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

#[inline(always)]
pub fn counts<'a>(process: &Process, lock: u64) -> Option<&'a mut SleepCounts> {
    counts_of(process.image, lock)
}

/// The same for an image that may have ended.
#[inline(always)]
pub fn counts_of<'a>(image: Image, lock: u64) -> Option<&'a mut SleepCounts> {
    maps::borrow(SLEEPS.get_ptr_mut(LockKey { image, lock }))
}

/// Says that the thread waits for `lock`. The entry is made if need be.
#[inline(never)]
pub fn await_lock<'a>(
    process: &mut Process,
    thread: &mut Thread,
    lock: u64,
) -> Option<&'a mut SleepCounts> {
    let totals = counts_made_if_need_be(process, lock)?;
    thread.awaited = Awaited {
        source: source_of(lock),
        is_lock: 1,
        lock,
        address: lock,
    };
    Some(totals)
}

#[inline(always)]
pub fn counts_made_if_need_be<'a>(process: &mut Process, lock: u64) -> Option<&'a mut SleepCounts> {
    let totals = counts(process, lock).or_else(|| create(process, lock));
    if totals.is_none() {
        maps::lose(Loss::SLEEPS);
    }
    totals
}

#[inline(always)]
fn create<'a>(process: &mut Process, lock: u64) -> Option<&'a mut SleepCounts> {
    let image = process.image;
    if process.sleep_entries < setting!(sleep_share).into()
        && maps::insert_blank(&SLEEPS, &LockKey { image, lock })
    {
        bpf::add(&mut process.sleep_entries, 1);
        process.has_locks = 1;
    }
    counts(process, lock)
}

/// The current thread falls asleep in a retried wait for `lock`, and a release will wake it on `word`. If
/// `lock` is zero, the sleep is idle, and no later source is asked. Returns whether the daemon needs the stack.
#[inline(always)]
pub fn begin_retried(
    process: &mut Process,
    thread: &mut Thread,
    source: SourceId,
    lock: u64,
    word: u64,
) -> bool {
    thread.awaited.source = source;
    lock != 0
        && await_lock(process, thread, lock)
            .is_some_and(|counts| super::begin(process, thread, counts, word, true))
}

/// `process` is `None` once the image has ended.
#[inline(always)]
pub fn forget(image: Image, process: Option<&mut Process>, lock: u64) {
    if SLEEPS.remove(LockKey { image, lock }).is_ok()
        && let Some(process) = process
    {
        bpf::add(&mut process.sleep_entries, u64::MAX);
    }
}
