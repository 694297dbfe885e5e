//! The map of sleeps for the sources that count nothing else. Its keys are
//! [`sleeps::key`](lockd_common::sleeps::key)s.

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use lockd_common::losses::Loss;
use lockd_common::process::{Image, LockKey, Process};
use lockd_common::sleeps::{NAMING_SAMPLES, SleepCounts, source_of};
use lockd_common::thread::{Awaited, Thread};

use super::Release;
use crate::kernel::settings::setting;
use crate::kernel::task::Task;
use crate::kernel::{bpf, maps};
use crate::state::threads;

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

/// Returns whether the daemon needs the stack.
#[inline(always)]
pub fn begin(totals: &mut SleepCounts, thread: &mut Thread) -> bool {
    super::begin(totals, thread) < NAMING_SAMPLES
}

/// `stacks` is that of a [`Release`], if the current thread has let go.
#[inline(always)]
pub fn wake(process: &mut Process, sleeper: &mut Thread, stacks: Option<u32>) {
    let Awaited { source, lock, .. } = sleeper.awaited;
    if let Some(totals) = counts(process, lock) {
        let mut release = stacks.map(|stacks| Release {
            source,
            stacks,
            lock,
            address: lock,
        });
        super::wake(process, totals, sleeper, release.as_mut());
    }
}

#[inline(never)]
pub fn end(process: &Process, thread: &mut Thread, task: Task, away: u64) {
    match counts(process, thread.awaited.lock) {
        Some(totals) => super::end(totals, thread, task, away),
        None => _ = maps::lose(Loss::SLEEPS),
    }
}

#[inline(never)]
pub fn assume_asleep(process: &mut Process, tid: u32, lock: u64) -> Option<()> {
    let thread = threads::unmet(process, tid)?;
    let totals = await_lock(process, thread, lock)?;
    super::assume_begun(process, totals, thread);
    Some(())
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
