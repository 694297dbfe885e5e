//! Hook in: fork, exec, exit, fatal signals and cgroup moves. Data out: the map of watched
//! processes, and an event for each change to one that the daemon has been told of.
//!
//! From Linux 7.0 these programs can be preempted, so they use no working space of a CPU's. The
//! kernel then skips a second run on that CPU, and the daemon makes up for it.

use aya_ebpf::macros::{btf_tracepoint, fentry};
use aya_ebpf::programs::{BtfTracePointContext, FEntryContext};
use lockd_common::events::{CGROUP_CHANGED, Departure, ENDED};
use lockd_common::process::{
    ANNOUNCED, FORKED, Image, LAUNCHER, Process, SELECTED, SELECTION, STICKY,
};

use super::switch;
use crate::events;
use crate::kernel::bpf;
use crate::kernel::settings::setting;
use crate::kernel::task::Task;
use crate::sleeps;
use crate::sources::{Source, each_source};
use crate::state::{cost, processes, selectors, threads};

const SIGKILL: i32 = 9;

#[btf_tracepoint(function = "sched_process_fork")]
fn sched_process_fork(context: BtfTracePointContext) {
    cost::of_hook(|| fork(&context));
}

#[inline(always)]
fn fork(context: &BtfTracePointContext) {
    let (task, child) = (Task::current(), Task(context.arg(1)));
    if !child.is_leader() {
        return;
    }
    let parent = processes::entry(task.pid());
    let mut flags = parent
        .as_ref()
        .map_or(0, |parent| parent.flags & SELECTION & !LAUNCHER);
    // `CLONE_INTO_CGROUP` puts the child in a cgroup with no move to report.
    if setting!(watch_all) == 0 && child.cgroup() != task.cgroup() {
        flags |= selectors::by_cgroup(child);
    }
    // The child of a `vfork` shares its parent's memory, and has no locks of its own.
    let has_copy = child.memory() != task.memory();
    let inherits = has_copy && parent.as_ref().is_some_and(|parent| parent.sources != 0);
    let pid = child.pid();
    if pid == 0 || (flags & SELECTED == 0 && !inherits) {
        return;
    }
    let Some(process) = processes::start(context, pid, flags | FORKED) else {
        return;
    };
    if let Some(parent) = parent.as_ref().filter(|_| inherits) {
        each_source!(parent.sources, |S| S::fork(parent, process));
    }
    processes::publish(process, parent.as_deref());
}

/// Linux 6.10 and later: the old program's memory is still there.
#[btf_tracepoint(function = "sched_prepare_exec")]
fn sched_prepare_exec(_: BtfTracePointContext) {
    cost::of_hook(|| _ = processes::watched(Task::current().pid()).map(before_unmap));
}

#[btf_tracepoint(function = "sched_process_exec")]
fn sched_process_exec(context: BtfTracePointContext) {
    cost::of_hook(|| exec(&context));
}

#[inline(always)]
fn exec(context: &BtfTracePointContext) {
    let task = Task::current();
    let pid = task.pid();
    let mut flags = 0;
    if let Some(process) = processes::watched(pid) {
        if process.flags & STICKY != 0 {
            flags = process.flags & (SELECTED | STICKY);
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
        && let Some(process) = processes::start(context, pid, flags)
    {
        processes::publish(process, None);
    }
}

/// Before Linux 6.16, no tracepoint comes between a call to exit and the loss of the memory.
#[fentry(function = "do_group_exit")]
fn do_group_exit(_: FEntryContext) {
    cost::of_hook(begin_to_die);
}

#[inline(always)]
fn begin_to_die() {
    if let Some(process) = processes::watched(Task::current().pid())
        && bpf::add(&mut process.dying, 1) == 0
    {
        before_unmap(process);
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
        begin_to_die();
    }
}

#[btf_tracepoint(function = "sched_process_exit")]
fn sched_process_exit(_: BtfTracePointContext) {
    cost::of_hook(exit);
}

#[inline(always)]
fn exit() {
    let task = Task::current();
    let pid = task.pid();
    let Some(process) = processes::watched(pid) else {
        return;
    };
    let tid = task.tid();
    if let Some(thread) = threads::known(process, tid) {
        if thread.off_since != 0 {
            switch::catch_up(process, thread, task, bpf::now());
        }
        sleeps::finish(process.image, &mut thread.wait);
    }
    bpf::add(&mut process.exited_cpu_ns, task.runtime_ns());
    threads::forget(process, tid);
    if task.live_threads() == 0 && bpf::add(&mut process.ended, 1) == 0 {
        if setting!(exit_has_memory) != 0 {
            before_unmap(process);
        }
        end(process);
    } else if tid == pid && setting!(exit_has_memory) != 0 {
        // The last thread to exit may be one that never ran.
        last_look(process);
    }
}

#[btf_tracepoint(function = "cgroup_attach_task")]
fn cgroup_attach_task(_: BtfTracePointContext) {
    events::send(&events::header(CGROUP_CHANGED, Image::default()));
}

#[inline(always)]
fn before_unmap(process: &mut Process) {
    each_source!(process.sources, |S| S::before_unmap(process));
    last_look(process);
}

#[inline(always)]
fn last_look(process: &mut Process) {
    if process.flags & SELECTED != 0 {
        each_source!(u32::MAX, |S| S::last_look(process));
    }
}

#[inline(always)]
fn end(process: &Process) {
    let (image, sources, cpu_ns) = (process.image, process.sources, process.exited_cpu_ns);
    let (sleep_entries, flags) = (process.sleep_entries, process.flags);
    processes::remove(image.pid as u32);
    each_source!(sources, |S| S::end(&image));
    let header = events::header(ENDED, image);
    if flags & ANNOUNCED != 0 {
        events::send(&Departure {
            header,
            at: bpf::now(),
            cpu_ns,
            sleep_entries,
        });
    }
}
