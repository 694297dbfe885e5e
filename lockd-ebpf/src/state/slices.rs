//! Says when a sampled process is watched. See [`lockd_common::cost`].

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use lockd_common::cost::{SLICE_BITS, is_watched_in};
use lockd_common::process::Process;

use super::{pid_filter, processes};
use crate::kernel::settings::setting;
use crate::kernel::task::Task;
use crate::kernel::{bpf, maps};

const SLOTS: u32 = 4096;

/// The [`mark`] of each thread that has left its CPU unrecorded in this slice, unless another has
/// taken its slot. Its further switches in the slice need no look-up.
#[map]
static SKIPPED: Array<u64> = Array::with_max_entries(SLOTS, 0);

#[inline(always)]
fn current() -> u64 {
    bpf::ticks().wrapping_mul(setting!(tick_ns).into()) >> SLICE_BITS
}

#[inline(always)]
fn mark(task: Task, slice: u64) -> u64 {
    slice << 32 | u64::from(task.host_tid())
}

/// The task's process, unless that is not watched, or the task `passes` or is known to be skipped.
#[inline(always)]
pub fn process_of<'a>(task: Task, passes: impl FnOnce() -> bool) -> Option<&'a mut Process> {
    let pid = Some(task.pid()).filter(|&pid| pid_filter::may_be_watched(pid) && !passes())?;
    (*SKIPPED.get(task.host_tid() % SLOTS)? != mark(task, current())).then_some(())?;
    processes::watched(pid)
}

/// Whether a wait that begins now is left out.
#[inline(always)]
pub fn is_skipped(process: &Process) -> bool {
    process.skipped != 0 && !is_watched_in(current(), process.skipped + 1)
}

/// The same for a task that is leaving its CPU.
#[inline(always)]
pub fn skips(process: &Process, task: Task) -> bool {
    let slice = current();
    let is_skipped = process.skipped != 0 && !is_watched_in(slice, process.skipped + 1);
    if is_skipped && let Some(slot) = maps::borrow(SKIPPED.get_ptr_mut(task.host_tid() % SLOTS)) {
        *slot = mark(task, slice);
    }
    is_skipped
}
