//! Hook in: the bell, fork, exec, exit, fatal signals and cgroup moves. Data out: the map of
//! watched processes, a notice for each change to it, and the last copy of each arena.
//!
//! From Linux 7.0 these programs can be preempted, so they use no working space of a CPU's. The
//! kernel then skips a second run on that CPU, and the daemon makes up for it.

use aya_ebpf::bindings::BPF_ANY;
use aya_ebpf::macros::{btf_tracepoint, fentry};
use aya_ebpf::programs::{BtfTracePointContext, FEntryContext};
use aya_log_ebpf::{debug, warn};
use lockd_common::announce;
use lockd_common::events::{CGROUP_CHANGED, ENDED, FORKED, STARTED};
use lockd_common::maps::{ARENAS, BY_NAME, Image, LAUNCHER, Loss, Process, SELECTED, STICKY};

use crate::maps::{self, PROCESSES, setting};
use crate::task::{Registers, Task};
use crate::{arena, bpf, notice, process, selectors, switch};

const SIGKILL: i32 = 9;

/// See `lockd_common::announce`.
#[btf_tracepoint(function = "vm_unmapped_area")]
fn vm_unmapped_area(context: BtfTracePointContext) {
    let registers = Registers::current();
    let rung = registers.argument::<4>() as i32;
    if (rung != announce::OPENED && rung != announce::CLOSING) || registers.call() != setting!(calls.mmap) {
        return;
    }
    let pid = Task::current().pid();
    if rung == announce::OPENED {
        if setting!(watch_all) != 0
            && pid != 0
            && PROCESSES.get_ptr(pid).is_none()
            && let Some(process) = start(&context, pid, 0)
        {
            notice::send(STARTED, &process.image, 0, 0);
        }
        if let Some(process) = maps::watched(pid)
            && process::open_arena(process, registers.argument::<5>())
        {
            debug!(&context, "process {} opened an arena", pid);
        }
    } else if setting!(exit_has_memory) == 0
        && let Some(process) = maps::watched(pid)
    {
        arena::copy_out(process);
    }
}

#[btf_tracepoint(function = "sched_process_fork")]
fn sched_process_fork(context: BtfTracePointContext) {
    let (task, child) = (Task::current(), Task(context.arg(1)));
    if !child.is_leader() {
        return;
    }
    let parent = maps::borrow(PROCESSES.get_ptr_mut(task.pid()));
    let mut flags = parent.as_ref().map_or(0, |parent| parent.flags & !LAUNCHER);
    // `CLONE_INTO_CGROUP` puts the child in a cgroup with no move to report.
    if setting!(watch_all) == 0 && child.cgroup() != task.cgroup() {
        flags |= selectors::by_cgroup(child);
    }
    // The child of a `vfork` shares its parent's arenas, and has no copy.
    let has_copy = child.memory() != task.memory();
    let inherits = has_copy
        && (parent.as_ref()).is_some_and(|parent| parent.arenas[0] | parent.inherited[0] != 0);
    let pid = child.pid();
    if pid == 0 || (flags & SELECTED == 0 && !inherits) {
        return;
    }
    let Some(process) = start(&context, pid, flags) else {
        return;
    };
    let mut parent_image = Image::default();
    if let Some(parent) = parent {
        parent_image = parent.image;
        if inherits {
            inherit(process, parent);
        }
    }
    notice::send(FORKED, &process.image, parent_image.since, parent_image.pid);
}

#[inline(never)]
fn inherit(child: &mut Process, parent: &Process) {
    for index in 0..ARENAS {
        child.inherited[index] = match parent.inherited[index] {
            0 => parent.arenas[index],
            unopened => unopened,
        };
    }
}

/// Linux 6.10 and later: the old program's memory is still there.
#[btf_tracepoint(function = "sched_prepare_exec")]
fn sched_prepare_exec(_: BtfTracePointContext) {
    if let Some(process) = maps::watched(Task::current().pid()) {
        arena::copy_out(process);
    }
}

#[btf_tracepoint(function = "sched_process_exec")]
fn sched_process_exec(context: BtfTracePointContext) {
    let task = Task::current();
    let pid = task.pid();
    let mut flags = 0;
    if let Some(process) = maps::watched(pid) {
        if process.flags & STICKY != 0 {
            flags = process.flags & !BY_NAME;
        }
        end(process);
    }
    if setting!(watch_all) != 0 || pid == 0 {
        return;
    }
    // A process that has just moved itself into a cgroup must not have to wait for the daemon.
    if flags == 0 {
        flags = selectors::by_cgroup(task);
    }
    if flags == 0 {
        flags = selectors::by_executable(task);
    }
    if flags != 0
        && let Some(process) = start(&context, pid, flags)
    {
        notice::send(STARTED, &process.image, 0, 0);
    }
}

/// Before Linux 6.16, no tracepoint comes between a call to exit and the loss of the memory.
#[fentry(function = "do_group_exit")]
fn do_group_exit(_: FEntryContext) {
    copy_out_once();
}

#[inline(always)]
fn copy_out_once() {
    if let Some(process) = maps::watched(Task::current().pid())
        && bpf::add(&mut process.dying, 1) == 0
    {
        arena::copy_out(process);
    }
}

/// For a kernel that cannot attach [`do_group_exit`]: this reads a process that a signal kills.
#[btf_tracepoint(function = "signal_deliver")]
fn signal_deliver(context: BtfTracePointContext) {
    // The kernel turns other fatal signals into SIGKILL. These dump core, and come as they are.
    const DUMP_CORE: u64 =
        1 << 3 | 1 << 4 | 1 << 5 | 1 << 6 | 1 << 7 | 1 << 8 | 1 << 11 | 1 << 24 | 1 << 25 | 1 << 31;
    let signal: i32 = context.arg(0);
    let unhandled = || bpf::field::<u64>(context.arg(2), setting!(offsets.sigaction_handler)) == 0;
    if signal == SIGKILL || (signal < 32 && DUMP_CORE >> (signal & 31) & 1 != 0 && unhandled()) {
        copy_out_once();
    }
}

#[btf_tracepoint(function = "sched_process_exit")]
fn sched_process_exit(_: BtfTracePointContext) {
    let task = Task::current();
    let pid = task.pid();
    let Some(process) = maps::watched(pid) else {
        return;
    };
    let tid = task.tid();
    if let Some(thread) = maps::known_thread(process, tid).filter(|thread| thread.off_since != 0) {
        switch::catch_up(process, thread, task, bpf::now());
    }
    maps::forget_thread(process, tid);
    if task.live_threads() == 0 && bpf::add(&mut process.ended, 1) == 0 {
        if setting!(exit_has_memory) != 0 {
            arena::copy_out(process);
        }
        end(process);
    }
}

#[btf_tracepoint(function = "cgroup_attach_task")]
fn cgroup_attach_task(_: BtfTracePointContext) {
    notice::send(CGROUP_CHANGED, &Image::default(), 0, 0);
}

#[inline(always)]
fn start<'a>(context: &BtfTracePointContext, pid: u32, flags: u64) -> Option<&'a mut Process> {
    let image = Image {
        since: bpf::now(),
        pid: pid.into(),
    };
    let Some(process) = process::insert(image, BPF_ANY) else {
        if maps::lose(Loss::Processes) {
            warn!(context, "no room to watch process {}", pid);
        }
        return None;
    };
    process.flags = flags;
    Some(process)
}

#[inline(always)]
fn end(process: &Process) {
    let (image, futexes) = (process.image, process.futexes);
    process::remove(image.pid as u32);
    notice::send(ENDED, &image, 0, futexes);
}
