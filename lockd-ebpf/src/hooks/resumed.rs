//! Hook in: the end of a switch, which runs in the thread that has got the CPU. Data out: its stack, if
//! the switch has picked its absence. That is still as the thread left it.
//!
//! Some kernels keep the tasks of a virtual machine's own agent from all tracing, and with them the
//! switch from such a task to another. This hook makes up for those too.

use aya_ebpf::macros::{btf_tracepoint, kprobe};
use aya_ebpf::programs::{BtfTracePointContext, ProbeContext};
use lockd_common::process::Process;
use lockd_common::samples::Moment;
use lockd_common::scheduling::Cause;
use lockd_common::thread::Thread;

use super::switch;
use crate::kernel::bpf;
use crate::kernel::task::{Registers, Task};
use crate::state::incoming::{Incoming, incoming};
use crate::state::{cost, processes, threads};
use crate::{sample, sources};

/// Linux 6.16 and later.
#[btf_tracepoint(function = "sched_exit_tp")]
fn sched_exit_tp(_: BtfTracePointContext) {
    resumed();
}

#[kprobe]
fn finish_task_switch(_: ProbeContext) {
    resumed();
}

#[inline(always)]
fn resumed() -> Option<()> {
    let (incoming, task) = (incoming()?, Task::current());
    let tid = task.host_tid().into();
    incoming.has_run = 1;
    if incoming.tid != tid || incoming.weight != 0 {
        incoming.is_busy = 1;
        cost::of_hook(|| _ = finish(incoming, task));
        (incoming.tid, incoming.weight, incoming.is_busy) = (tid, 0, 0);
    }
    Some(())
}

#[inline(always)]
fn finish(incoming: &mut Incoming, task: Task) -> Option<()> {
    let process =
        processes::traced(task).filter(|process| process.sources != 0 && !task.is_exiting())?;
    let thread = threads::current(process, task.tid())?;
    if incoming.tid != task.host_tid().into() {
        incoming.weight = 0;
        if thread.off_since == 0 {
            assume_away(process, thread, task)?;
        }
        switch::arrive(process, thread, task, incoming, bpf::now());
    }
    (incoming.weight != 0).then_some(())?;
    let buffer = sources::describe(Moment::Resumed, process, thread)?;
    let sample = &mut buffer.sample;
    (sample.at, sample.weight) = (incoming.left_at, incoming.weight);
    sample.duration = thread.on_since.saturating_sub(incoming.left_at);
    (sample.has_signalled, sample.next) = (incoming.has_signalled, thread.replaced_by);
    sample::send_with_stack(process, buffer)
}

/// A thread that was away when the trace began may hold a lock. `None` for any other.
#[inline(always)]
fn assume_away(process: &Process, thread: &mut Thread, task: Task) -> Option<()> {
    (thread.on_since < process.traced_since).then_some(())?;
    if task.switches() == 0 {
        thread.on_since = bpf::now();
        return None;
    }
    let is_in_call = Registers::of(task).call() >= 0;
    thread.cause = if is_in_call {
        Cause::Blocked
    } else {
        Cause::Preempted
    } as u32;
    (thread.off_since, thread.stopped_ns) = (process.traced_since, process.quota.stopped_ns);
    Some(())
}
