//! The map of the watched processes' threads.

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use lockd_common::absences::Absence;
use lockd_common::losses::Loss;
use lockd_common::process::{Image, Process};
use lockd_common::scheduling::Cause;
use lockd_common::thread::{Thread, ThreadKey};

use crate::kernel::settings::setting;
use crate::kernel::{bpf, maps};

/// The daemon sets its size. It takes memory as it fills, which is safe since no program adds more
/// than one entry before the kernel can refill its reserve.
#[map]
static THREADS: HashMap<ThreadKey, Thread> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

#[inline(always)]
fn key(image: Image, tid: u32) -> ThreadKey {
    let pid = image.pid as u32;
    ThreadKey { pid, tid }
}

/// The state of a thread, if it has any from this image.
#[inline(always)]
pub fn known<'a>(process: &Process, tid: u32) -> Option<&'a mut Thread> {
    of_image(process.image, tid)
}

/// The same for an image that may have ended.
#[inline(always)]
pub fn of_image<'a>(image: Image, tid: u32) -> Option<&'a mut Thread> {
    maps::borrow(THREADS.get_ptr_mut(key(image, tid)))
        .filter(|thread| thread.image_since == image.since)
}

/// The state of the current thread, made if need be.
#[inline(always)]
pub fn current<'a>(process: &mut Process, tid: u32) -> Option<&'a mut Thread> {
    known(process, tid).or_else(|| replace(process, tid))
}

/// An earlier image may have left an entry under the same key.
#[inline(never)]
fn replace<'a>(process: &mut Process, tid: u32) -> Option<&'a mut Thread> {
    let key = key(process.image, tid);
    if has_used_its_share(process) || THREADS.insert(key, maps::blank::<Thread>()?, 0).is_err() {
        maps::lose(Loss::THREADS);
        return None;
    }
    claim(process, key)
}

/// A state for a thread that the programs have not met. The thread may be running on another CPU,
/// so an entry that it makes meanwhile is left alone.
#[inline(always)]
pub fn unmet<'a>(process: &mut Process, tid: u32) -> Option<&'a mut Thread> {
    if has_used_its_share(process) {
        maps::lose(Loss::THREADS);
        return None;
    }
    let key = key(process.image, tid);
    maps::insert_blank(&THREADS, &key).then(|| claim(process, key))?
}

#[inline(always)]
fn has_used_its_share(process: &Process) -> bool {
    process.threads >= setting!(thread_share).into()
}

#[inline(always)]
fn claim<'a>(process: &mut Process, key: ThreadKey) -> Option<&'a mut Thread> {
    let thread = maps::borrow(THREADS.get_ptr_mut(key))?;
    bpf::add(&mut process.threads, 1);
    thread.image_since = process.image.since;

    Some(thread)
}

/// Drops the state of a thread that has exited.
#[inline(always)]
pub fn forget(process: &mut Process, tid: u32) {
    if known(process, tid).is_some() && remove(process.image, tid).is_some() {
        bpf::add(&mut process.threads, u64::MAX);
    }
}

#[inline(always)]
pub fn remove(image: Image, tid: u32) -> Option<()> {
    THREADS.remove(key(image, tid)).ok()
}

/// The absence that the thread has just come back from.
#[inline(always)]
pub fn last_absence(process: &Process, thread: &Thread) -> Absence {
    let away = thread.on_since.saturating_sub(thread.off_since);
    let cause = match process.quota.explains(away, thread.stopped_ns) {
        true => Cause::Throttled as u32,
        false => thread.cause,
    };
    Absence {
        from: thread.off_since,
        until: thread.on_since,
        cause: bpf::opaque(cause as usize) as u64,
        awaited: thread.awaited.address,
    }
}
