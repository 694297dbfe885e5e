//! Hook in: the bell, fork, exec, exit, fatal signals and cgroup moves. Data out: the map of
//! watched processes, a notice for each change to it, and the last copy of each arena.

use aya_ebpf::macros::btf_tracepoint;
use aya_ebpf::programs::BtfTracePointContext;
use aya_log_ebpf::{debug, warn};
use lockd_common::bell;
use lockd_common::events::{CGROUP_CHANGED, ENDED, OPENED, STARTED};
use lockd_common::maps::{ARENAS, Image, LAUNCHER, Loss, Process, SELECTED, STICKY, ThreadKey};

use crate::maps::{self, EXES, PROCESSES, THREADS, setting};
use crate::task::{Registers, Task};
use crate::{arena, bpf, notice, sieve};

const SIGKILL: i32 = 9;

/// See `lockd_common::bell`.
#[btf_tracepoint(function = "vm_unmapped_area")]
fn vm_unmapped_area(context: BtfTracePointContext) {
    let registers = Registers::current();
    let rung = registers.argument::<4>() as i32;
    if (rung != bell::OPENED && rung != bell::CLOSING) || registers.call() != setting!(calls.mmap) {
        return;
    }
    let pid = Task::current().pid();
    if rung == bell::OPENED {
        if setting!(watch_all) != 0 && pid != 0 && PROCESSES.get_ptr(pid).is_none() {
            start(&context, pid, 0, &Image::default());
        }
        if let Some(process) = maps::watched(pid) {
            open(&context, process, registers.argument::<5>());
        }
    } else if setting!(exit_has_memory) == 0
        && let Some(process) = maps::watched(pid)
    {
        arena::copy_out(process);
    }
}

#[inline(always)]
fn open(context: &BtfTracePointContext, process: &mut Process, base: u64) {
    let pid = process.image.pid;
    for arena in 0..ARENAS {
        if process.arenas[arena] == base {
            return;
        }
        if process.arenas[arena] == 0 {
            process.arenas[arena] = base;
            notice::send(OPENED, &process.image, arena as u64, base);
            debug!(context, "process {} opened an arena", pid);
            return;
        }
    }
    if maps::lose(Loss::Arenas) {
        warn!(
            context,
            "process {} has too many copies of lockd-sync; the later ones are not profiled", pid
        );
    }
}

#[btf_tracepoint(function = "sched_process_fork")]
fn sched_process_fork(context: BtfTracePointContext) {
    let (parent, child) = (Task::current().pid(), Task(context.arg(1)));
    // The child starts with no arena. If it inherits one, it rings the bell for it.
    if let Some(process) = maps::borrow(PROCESSES.get_ptr_mut(parent))
        && process.flags & SELECTED != 0
        && child.is_leader()
    {
        start(
            &context,
            child.pid(),
            process.flags & !LAUNCHER,
            &process.image,
        );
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
        flags = if process.flags & STICKY == 0 {
            0
        } else {
            process.flags
        };
        end(process);
    }
    if setting!(watch_all) == 0
        && pid != 0
        && (flags != 0 || EXES.get_ptr(task.executable_key()).is_some())
    {
        start(&context, pid, flags | SELECTED, &Image::default());
    }
}

/// Before Linux 6.16: the last chance to read a process that a signal kills.
#[btf_tracepoint(function = "signal_deliver")]
fn signal_deliver(context: BtfTracePointContext) {
    // The kernel turns other fatal signals into SIGKILL. These dump core, and come as they are.
    const DUMP_CORE: u64 =
        1 << 3 | 1 << 4 | 1 << 5 | 1 << 6 | 1 << 7 | 1 << 8 | 1 << 11 | 1 << 24 | 1 << 25 | 1 << 31;
    let signal: i32 = context.arg(0);
    let unhandled = || bpf::field::<u64>(context.arg(2), setting!(offsets.sigaction_handler)) == 0;
    if (signal == SIGKILL || (signal < 32 && DUMP_CORE >> (signal & 31) & 1 != 0 && unhandled()))
        && let Some(process) = maps::watched(Task::current().pid())
        && bpf::add(&mut process.killed, 1) == 0
    {
        arena::copy_out(process);
    }
}

#[btf_tracepoint(function = "sched_process_exit")]
fn sched_process_exit(_: BtfTracePointContext) {
    let task = Task::current();
    let pid = task.pid();
    let Some(process) = maps::watched(pid) else {
        return;
    };
    // An entry that the daemon made was never counted, so the count may wrap, and is then put back.
    if THREADS
        .remove(ThreadKey {
            pid,
            tid: task.tid(),
        })
        .is_ok()
        && bpf::add(&mut process.threads, u64::MAX) == 0
    {
        bpf::add(&mut process.threads, 1);
    }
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
fn start(context: &BtfTracePointContext, pid: u32, flags: u64, parent: &Image) {
    let image = Image {
        since: bpf::now(),
        pid: pid.into(),
    };
    if let Some(blank) = maps::blank::<Process>()
        && PROCESSES.insert(pid, blank, 0).is_ok()
        && let Some(process) = maps::borrow(PROCESSES.get_ptr_mut(pid))
    {
        (process.image, process.flags) = (image, flags);
        sieve::add(pid);
        notice::send(STARTED, &image, parent.since, parent.pid);
    } else if maps::lose(Loss::Processes) {
        warn!(context, "no room to watch process {}", pid);
    }
}

#[inline(always)]
fn end(process: &Process) {
    let (image, futexes) = (process.image, process.futexes);
    sieve::remove(image.pid as u32);
    let _ = PROCESSES.remove(image.pid as u32);
    notice::send(ENDED, &image, 0, futexes);
}
