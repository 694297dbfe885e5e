//! The map of watched processes.

use aya_ebpf::bindings::BPF_ANY;
use aya_ebpf::helpers::generated::bpf_probe_read_kernel_str;
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use aya_ebpf::programs::BtfTracePointContext;
use aya_log_ebpf::warn;
use lockd_common::events::REMAPPED;
use lockd_common::losses::Loss;
use lockd_common::process::{ANNOUNCED, Image, LAUNCHER, Process, SELECTED};
use lockd_common::source::SourceId;

use super::pid_filter;
use crate::events;
use crate::kernel::policy;
use crate::kernel::settings::setting;
use crate::kernel::task::Task;
use crate::kernel::{bpf, maps};

/// A compiler of machine code maps pages all the time, and must not fill the ring.
const REMAPPED_EVERY_NS: u64 = 1_000_000;

/// The daemon sets its size.
#[map]
static PROCESSES: HashMap<u32, Process> = HashMap::with_max_entries(1, 0);

/// Any entry, a launcher's too.
#[inline(always)]
pub fn entry<'a>(pid: u32) -> Option<&'a mut Process> {
    maps::borrow(PROCESSES.get_ptr_mut(pid))
}

#[inline(always)]
pub fn watched<'a>(pid: u32) -> Option<&'a mut Process> {
    if pid == 0 {
        return None;
    }
    entry(pid).filter(|process| process.flags & LAUNCHER == 0)
}

/// The task's process if that is traced, for a hook that every task on the host passes.
#[inline(always)]
pub fn traced<'a>(task: Task) -> Option<&'a mut Process> {
    Some(task.pid())
        .filter(|&pid| pid_filter::has(pid))
        .and_then(entry)
}

/// From now on the scheduler's hooks follow the process, unless `since` is zero.
#[inline(always)]
pub fn trace(process: &mut Process, since: u64) {
    process.traced_since = since;
    if since == 0 {
        pid_filter::remove(process.image.pid as u32);
    } else {
        pid_filter::add(process.image.pid as u32);
    }
}

/// Makes an entry without flags. `mode` says whether it may replace one.
#[inline(always)]
pub fn insert<'a>(image: Image, mode: u32) -> Option<&'a mut Process> {
    let pid = image.pid as u32;
    PROCESSES
        .insert(pid, maps::blank::<Process>()?, mode.into())
        .ok()?;
    let process = entry(pid)?;
    process.image = image;
    pid_filter::remove(pid);
    Some(process)
}

/// Makes the entry of an image that begins now, and that runs the current task's executable.
#[inline(always)]
pub fn start<'a>(context: &BtfTracePointContext, pid: u32, flags: u64) -> Option<&'a mut Process> {
    let image = Image {
        since: bpf::now(),
        pid: pid.into(),
    };
    let Some(process) = insert(image, BPF_ANY) else {
        if maps::lose(Loss::PROCESSES) {
            warn!(context, "no room to watch process {}", pid);
        }
        return None;
    };
    add_flags(process, flags);
    let (task, name) = (Task::current(), &mut process.executable);
    // SAFETY: the helper checks the name's address, and ends it with a zero.
    unsafe {
        bpf_probe_read_kernel_str(
            name.as_mut_ptr().cast(),
            name.len() as u32,
            task.executable_name() as _,
        )
    };
    process.file = task.executable_key();
    Some(process)
}

/// The entry of a new image is complete. `parent` is that of a fork, if it is watched.
#[inline(always)]
pub fn publish(process: &mut Process, parent: Option<&Process>) {
    let mut is_traced = !policy::is_surveyed();
    if let Some(parent) = parent {
        process.parent = if parent.flags & ANNOUNCED != 0 {
            parent.image
        } else {
            parent.parent
        };
        is_traced |= parent.traced_since != 0;
    }
    if is_traced {
        events::announce(process, 0);
        trace(process, process.image.since);
    }
}

#[inline(always)]
pub fn add_flags(process: &mut Process, flags: u64) {
    bpf::set_bits(&mut process.flags, flags);
    if flags & SELECTED != 0 {
        bpf::set_bits(&mut process.sources, setting!(sources_of_selected).into());
    }
}

/// From now on, the shared hooks ask `source` about this process.
#[inline(always)]
pub fn add_source(process: &mut Process, source: SourceId) {
    bpf::set_bits(&mut process.sources, source.bit().into());
}

#[inline(always)]
pub fn remove(pid: u32) {
    pid_filter::remove(pid);
    let _ = PROCESSES.remove(pid);
}

/// Tells the daemon if the current task has loaded code, while that can still be looked at.
#[inline(always)]
pub fn note_new_code(process: &mut Process, task: Task, now: u64) {
    let pages = task.code_pages();
    if pages != process.code_pages && now.wrapping_sub(process.remapped_at) > REMAPPED_EVERY_NS {
        process.code_pages = pages;
        if process.has_locks != 0 {
            process.remapped_at = now;
            send_remapped(process);
        }
    }
}

#[inline(never)]
fn send_remapped(process: &Process) {
    events::send(&events::header(REMAPPED, process.image));
}
