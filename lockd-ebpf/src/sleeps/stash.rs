//! Puts the top of a thread's stack aside as it leaves its CPU, in case it turns out to hold a lock.
//!
//! The frames further out are still in place when the thread unlocks, so they are copied then.

use aya_ebpf::bindings::{BPF_F_NO_PREALLOC, BPF_NOEXIST};
use aya_ebpf::helpers::generated::bpf_probe_read_kernel;
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use lockd_common::process::Process;
use lockd_common::samples::Sample;
use lockd_common::thread::{ABSENCES, STASH_BYTES, Stash, StashKey, Thread, ThreadKey};

use crate::kernel::global::global;
use crate::kernel::task::Task;
use crate::kernel::{bpf, maps};
use crate::runtime;
use crate::sample::{self, Buffer};
use crate::state::threads;

/// Near the end of a stack, the second is tried.
const BYTES: [usize; 2] = [STASH_BYTES, 768];

/// How many of a thread's stacks are sure to be put aside in a second: as it waits for a lock, and
/// otherwise. So a busy lock's waits do not crowd out a holder's rare sleep.
const WAITS: u64 = 128;
const OTHERS: u64 = 1024;

/// The daemon sets its size, and empties it when it is nearly full.
#[map]
static STASHES: HashMap<StashKey, Stash> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

#[inline(always)]
pub fn key(process: &Process, tid: u32, slot: usize) -> StashKey {
    let (pid, slot) = (process.image.pid as u32, slot as u64);
    let thread = ThreadKey { pid, tid };
    StashKey { thread, slot }
}

/// The current thread is leaving its CPU to `next`.
#[inline(never)]
pub fn put(process: &mut Process, thread: &mut Thread, tid: u32, next: Task) -> Option<()> {
    let is_waiter = u64::from(thread.awaited.is_lock & 1);
    let sampler = &mut thread.stash_samplers[bpf::opaque(is_waiter as usize) & 1];
    let all_taken = OTHERS - is_waiter * (OTHERS - WAITS);
    let sparseness = u64::from(thread.habit.sparseness);
    thread.stash_weight = sample::one_in(sparseness);
    (thread.stash_weight != 0).then_some(())?;
    thread.stash_weight *= sample::pick(sampler, 0, all_taken, thread.off_since);
    (thread.stash_weight != 0).then_some(())?;
    let key = key(process, tid, threads::next_slot(&thread.absences));
    let stash = maps::borrow(STASHES.get_ptr_mut(&key)).or_else(|| {
        const { assert!(size_of::<Stash>() <= size_of::<Buffer>()) };
        // SAFETY: the buffer is larger, and both are made of integers.
        let any = unsafe { &*(&raw const *sample::buffer()?).cast::<Stash>() };
        STASHES.insert(&key, any, BPF_NOEXIST.into()).ok()?;
        thread.has_stashed = 1;
        maps::borrow(STASHES.get_ptr_mut(&key))
    })?;
    (stash.from, stash.registers) = (thread.off_since, sample::registers());
    stash.has_signalled = thread.has_signalled;
    next.describe(&mut stash.next);
    runtime::frames(process, &mut stash.frames);
    let top = stash.registers[1];
    // SAFETY: they are integers.
    unsafe {
        stash.is_short = (!bpf::copy_from_user(&mut stash.words, top)).into();
        if stash.is_short != 0 {
            bpf::copy_from_user(&mut stash.words[..BYTES[1] / 8], top);
        }
    }
    Some(())
}

/// That of the absence which began at `from`.
#[inline(always)]
pub fn find<'a>(key: &StashKey, from: u64) -> Option<&'a mut Stash> {
    let stash = maps::borrow(STASHES.get_ptr_mut(key))?;
    (stash.from == from).then_some(stash)
}

/// Puts all but the stack itself in a sample.
#[inline(always)]
pub fn restore(sample: &mut Sample, stash: &Stash) {
    (sample.registers, sample.next) = (stash.registers, stash.next);
    sample.has_signalled = stash.has_signalled.into();
    let (into, from) = (sample.frames.as_mut_ptr(), stash.frames.as_ptr());
    // SAFETY: both are of this size.
    unsafe { bpf_probe_read_kernel(into.cast(), size_of_val(&stash.frames) as u32, from.cast()) };
}

global! {
    /// Sends the sample in `buffer` with the stack as it was then.
    send_stash = pub fn send(process: &mut Process, buffer: &mut Buffer, stash: &mut Stash) {
        if !sample::has_room() {
            return 0;
        }
        restore(&mut buffer.sample, stash);
        let copied = sample::copy_stack(process, buffer).unwrap_or(0);
        let length = if stash.is_short == 0 { BYTES[0] } else { BYTES[1] } as u32;
        let (into, from) = (buffer.stack.as_mut_ptr(), stash.words.as_ptr());
        // SAFETY: both are at least this long.
        unsafe { bpf_probe_read_kernel(into.cast(), length, from.cast()) };
        sample::send_copied(process, buffer, copied).is_some().into()
    }
}

/// The thread is exiting.
#[inline(never)]
pub fn forget(process: &Process, tid: u32) {
    for slot in 0..ABSENCES {
        let _ = STASHES.remove(key(process, tid, slot));
    }
}
