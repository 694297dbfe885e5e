//! Hook in: `sched_switch`. Data out: whatever the sources count, and which absences deserve a stack.
//!
//! The outgoing thread is still current, so its memory and registers can be read. What the sources
//! find there is kept in the thread's state, and charged when the thread comes back.

use aya_ebpf::macros::btf_tracepoint;
use aya_ebpf::programs::BtfTracePointContext;
use lockd_common::losses::Loss;
use lockd_common::process::Process;
use lockd_common::samples::Moment;
use lockd_common::scheduling::Cause;
use lockd_common::source::SourceId;
use lockd_common::thread::{Awaited, Thread};

use crate::kernel::settings::setting;
use crate::kernel::task::{Registers, TASK_INTERRUPTIBLE, TASK_UNINTERRUPTIBLE, Task};
use crate::kernel::{bpf, maps};
use crate::sources::{self, Source, each_source};
use crate::state::incoming::{Incoming, incoming};
use crate::state::{cost, processes, quota, threads};
use crate::{sample, sleeps};

#[btf_tracepoint(function = "sched_switch")]
fn sched_switch(context: BtfTracePointContext) {
    let (outgoing, incoming) = (Task(context.arg(1)), Task(context.arg(2)));
    cost::of_hook(|| {
        let mut now = 0;
        if let Some(process) = processes::traced(outgoing) {
            // A preemption on the way back to user mode comes with `preempt` false and state zero.
            let state = match context.arg::<u8>(0) {
                0 => context.arg::<u32>(3),
                _ => 0,
            };
            now = bpf::now();
            switch_out(process, outgoing, incoming, state, now);
        }
        switch_in(incoming, bpf::opaque(now as usize) as u64);
    });
}

/// The state of the current thread, with what the sources find that it holds and waits for.
#[inline(always)]
pub fn inspect<'a>(process: &mut Process, task: Task, now: u64) -> Option<&'a mut Thread> {
    if task.is_exiting() || process.sources == 0 {
        return None;
    }
    processes::note_new_code(process, task, now);
    let tid = task.tid();
    let thread = threads::current(process, tid)?;
    if thread.off_since != 0 {
        catch_up(process, thread, task, now);
    }
    thread.on_since = thread.on_since.max(process.traced_since);
    thread.call = Registers::of(task).call();
    (thread.awaited, thread.holding) = (Awaited::default(), 0);
    each_source!(process.sources, |S| S::inspect(process, thread, tid, now));
    Some(thread)
}

/// The thread runs, though no hook has seen it come back. Its own CPU clock says when it did.
#[inline(always)]
pub fn catch_up(process: &mut Process, thread: &mut Thread, task: Task, now: u64) {
    // With no run time, the daemon had only assumed that it was away.
    let mut back = thread.wait.woken_at;
    if thread.runtime_ns != 0 {
        maps::lose(Loss::MISSED_SWITCH);
        back = now.saturating_sub(task.runtime_ns().saturating_sub(thread.runtime_ns));
    }
    come_back(process, thread, task, back.max(thread.off_since));
}

#[inline(always)]
fn switch_out(process: &mut Process, task: Task, next: Task, state: u32, now: u64) -> Option<()> {
    let thread = inspect(process, task, now)?;
    let queue_throttled = quota::switch_out(process, thread, task, now);
    let is_preempted = state == 0 && thread.call != setting!(calls.sched_yield);
    thread.cause = if state == 0 && task.is_throttled().unwrap_or(queue_throttled) {
        Cause::Throttled
    } else if is_preempted {
        Cause::Preempted
    } else {
        Cause::Blocked
    } as u32;
    thread.replaced_by.tid = 0;
    if thread.cause != Cause::Blocked as u32 || thread.holding != 0 {
        next.describe(&mut thread.replaced_by);
    }
    let runtime_ns = task.runtime_ns().max(1);
    // A virtual machine's host takes its CPU with no switch.
    let ran_ns = runtime_ns.saturating_sub(thread.runtime_ns);
    (thread.wait).excuse(now.saturating_sub(thread.on_since).saturating_sub(ran_ns));
    (thread.off_since, thread.runtime_ns) = (now, runtime_ns);
    thread.is_uninterruptible = (state & TASK_UNINTERRUPTIBLE != 0).into();
    if state & (TASK_INTERRUPTIBLE | TASK_UNINTERRUPTIBLE) != 0 {
        let mut needs_stack = is_first_nap(process, thread);
        each_source!(process.sources, |S| {
            if thread.awaited.source == SourceId::NONE
                && thread.is_uninterruptible == u16::from(S::IS_UNINTERRUPTIBLE)
            {
                needs_stack |= S::explain_sleep(process, thread);
            }
        });
        if bpf::opaque(needs_stack.into()) != 0 {
            sample_leaving(process, thread);
        }
    }
    each_source!(process.sources, |S| S::switch_out(process, thread));
    Some(())
}

/// A program that polls for its locks may never sleep on a futex, which is when the daemon otherwise
/// first looks at its code.
#[inline(always)]
fn is_first_nap(process: &mut Process, thread: &Thread) -> bool {
    if setting!(has_understood) == 0 || process.napped_with == process.code_pages {
        return false;
    }
    let is_nap = sleeps::polled::is_nap(thread.call);
    if is_nap {
        process.napped_with = process.code_pages;
    }
    is_nap
}

#[inline(never)]
fn sample_leaving(process: &mut Process, thread: &Thread) -> Option<()> {
    let buffer = sources::describe(Moment::Leaving, process, thread)?;
    (buffer.sample.at, buffer.sample.weight) = (thread.off_since, 0);
    sample::send_with_stack(process, buffer)
}

/// `now` is zero if the clock has not been read.
#[inline(always)]
fn switch_in(task: Task, now: u64) -> Option<()> {
    let incoming = incoming()?;
    (incoming.tid, incoming.weight) = (task.host_tid().into(), 0);
    let process = processes::traced(task)?;
    match threads::known(process, task.tid()).filter(|thread| thread.off_since != 0) {
        Some(thread) => {
            let now = if now == 0 { bpf::now() } else { now };
            arrive(process, thread, task, incoming, now);
        }
        None => incoming.tid = Incoming::UNKNOWN,
    }
    Some(())
}

/// The thread is back. Decides whether its absence deserves a stack.
#[inline(always)]
pub fn arrive(
    process: &mut Process,
    thread: &mut Thread,
    task: Task,
    incoming: &mut Incoming,
    now: u64,
) {
    if thread.holding | thread.awaited.is_lock != 0 || now < process.contended.until {
        let only_waits = u64::from((thread.holding == 0) & (thread.awaited.is_lock != 0));
        let registers = Registers::of(task);
        let [place, file] =
            [registers.place(), registers.file()].map(|word| word << 1 | only_waits);
        let length = now.saturating_sub(thread.off_since);
        incoming.weight = sample::pick_absence(process, place, file, length, now);
        if incoming.weight != 0 {
            (incoming.left_at, incoming.has_signalled) =
                (thread.off_since, thread.has_signalled.into());
            thread.sampled_at = now;
        }
    }
    come_back(process, thread, task, now);
}

#[inline(always)]
fn come_back(process: &mut Process, thread: &mut Thread, task: Task, now: u64) {
    (thread.on_since, thread.has_signalled) = (now, 0);
    let away = thread.on_since.saturating_sub(thread.off_since);
    quota::switch_in(process, thread, away);
    if thread.wait.is_queued() {
        sources::resume(process, thread, task);
    } else if thread.cause != Cause::Blocked as u32 {
        thread.wait.excuse(away);
    }
    each_source!(process.sources, |S| S::switch_in(
        process, thread, task, away
    ));
    thread.absences.note(threads::last_absence(process, thread));
    thread.off_since = 0;
}
