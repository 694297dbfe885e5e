//! Hook in: `sched_switch`, and timer interrupts. Data out: holders' and waiters' time off a CPU.
//!
//! The outgoing thread is still current, so its record can be read. What it says is kept in the
//! thread's state, and charged when the thread comes back.
//!
//! A step with nothing to do is not called: the kernel's defences against speculation can make a
//! return cost tens of nanoseconds.

use aya_ebpf::macros::btf_tracepoint;
use aya_ebpf::programs::BtfTracePointContext;
use lockd_common::arena::{address_of, class_of};
use lockd_common::maps::{ARENAS, Cause, LockId, Loss, Process, SELECTED, Thread};

use crate::maps::{self, LAST_TICK, SCRATCH, setting};
use crate::task::{Registers, Task};
use crate::{arena, bpf, futex, holder, process, quota, release, sample, sieve, waiter};

const TASK_INTERRUPTIBLE: u32 = 1;
/// Just under the scheduler's tick at its fastest, and the tick at its slowest.
const TICK_NS: core::ops::Range<u64> = 900_000..10_000_000;

#[btf_tracepoint(function = "sched_switch")]
fn sched_switch(context: BtfTracePointContext) {
    let (outgoing, incoming) = (Task(context.arg(1)), Task(context.arg(2)));
    if let Some(process) = watched(outgoing) {
        // A preemption on the way back to user mode comes with `preempt` false and state zero.
        let state = if context.arg::<u8>(0) == 0 {
            context.arg::<u32>(3)
        } else {
            0
        };
        switch_out(process, outgoing, incoming, state);
    }
    if let Some(process) = watched(incoming) {
        switch_in(process, incoming);
    }
}

#[inline(always)]
pub fn watched<'a>(task: Task) -> Option<&'a mut Process> {
    Some(task.pid())
        .filter(|&pid| sieve::may_be_watched(pid))
        .and_then(maps::watched)
}

/// The scheduler's own tick is such a timer, so running threads are sampled with no new interrupt.
#[btf_tracepoint(function = "hrtimer_expire_entry")]
fn hrtimer_expire_entry(_: BtfTracePointContext) {
    tick();
}

#[inline(always)]
fn tick() -> Option<()> {
    let (last, now) = (maps::borrow(LAST_TICK.get_ptr_mut(0))?, bpf::now());
    let interval = Some(now.wrapping_sub(*last)).filter(|&interval| interval >= TICK_NS.start)?;
    *last = now;
    let task = Task::current();
    let process = maps::watched(task.pid())?;
    let (thread, tid) = current_thread(process, task, now)?;
    look(process, thread, tid, now);
    sample::running(process, thread, now, interval.min(TICK_NS.end))
}

#[inline(always)]
fn current_thread<'a>(
    process: &mut Process,
    task: Task,
    now: u64,
) -> Option<(&'a mut Thread, u32)> {
    if task.is_exiting() {
        return None;
    }
    process::open_inherited(process);
    if process.arenas[0] == 0 && process.flags & SELECTED == 0 {
        return None;
    }
    process::note_new_code(process, task, now);
    let tid = task.tid();
    let thread = maps::thread(process, tid)?;
    if thread.off_since != 0 {
        catch_up(process, thread, task, now);
    }
    Some((thread, tid))
}

/// The thread runs, though no switch to it was seen. Some kernels keep the tasks of a virtual
/// machine's own agent from all tracing, and with them the switch from such a task to this one. Its
/// own CPU clock says when it came back. Left alone, its locks would seem stalled for ever.
#[inline(always)]
pub fn catch_up(process: &mut Process, thread: &mut Thread, task: Task, now: u64) {
    // With no run time, the daemon had only assumed that it was away.
    let mut back = thread.off_since;
    if thread.runtime_ns != 0 {
        maps::lose(Loss::MissedSwitch);
        back = now.saturating_sub(task.runtime_ns().saturating_sub(thread.runtime_ns));
        if thread.on_since > thread.off_since {
            back = back.min(thread.on_since);
        }
    } else if thread.asleep == 0 && thread.futex != 0 {
        // It has been woken since, so the assumption was true.
        back = now;
    }
    come_back(process, thread, task, back.max(thread.off_since));
    thread.off_since = 0;
}

#[inline(always)]
fn switch_out(process: &mut Process, task: Task, next: Task, state: u32) -> Option<()> {
    let now = bpf::now();
    let (thread, tid) = current_thread(process, task, now)?;
    let queue_throttled = quota::switch_out(process, thread, task, now);
    // Before `off_since`, by which a waiter on another CPU knows that it may read this.
    thread.cause = cause(task, state == 0, queue_throttled) as u32;
    (thread.off_since, thread.runtime_ns) = (now, task.runtime_ns().max(1));
    look(process, thread, tid, now);
    if thread.spin.from != 0 {
        sample::spun(process, thread);
    }
    // A sleep inside an instrumented wait is that lock's, and is not counted again by its futex.
    let naming = process.flags & SELECTED != 0
        && state & TASK_INTERRUPTIBLE != 0
        && thread.waiting_for == 0
        && futex::sleep(process, thread);
    sample::leaving(process, thread, next, naming);
    if thread.held_count != 0 {
        holder::switch_out(process, thread);
    }
    waiter::switch_out(process, thread)
}

#[inline(always)]
fn cause(task: Task, runnable: bool, queue_throttled: bool) -> Cause {
    if runnable && task.is_throttled().unwrap_or(queue_throttled) {
        Cause::Throttled
    } else if runnable && Registers::current().call() != setting!(calls.sched_yield) {
        Cause::Preempted
    } else {
        Cause::Blocked
    }
}

/// Finds out what the current thread holds and waits for.
#[inline(always)]
fn look(process: &mut Process, thread: &mut Thread, tid: u32, now: u64) {
    (
        thread.waiting_for,
        thread.waiting_at,
        thread.futex,
        thread.held_count,
        thread.sampled,
    ) = (0, 0, 0, 0, 0);
    thread.owned.iter_mut().for_each(|owned| owned.futex = 0);
    if process.arenas[0] != 0 {
        bpf::repeat(ARENAS, |arena| {
            read_record(process, thread, tid, arena, now)
        });
    }
    futex::find_owned(process, thread, tid, now);
}

/// Returns `None` after the last arena.
#[inline(always)]
fn read_record(
    process: &mut Process,
    thread: &mut Thread,
    tid: u32,
    arena: usize,
    now: u64,
) -> Option<()> {
    let base = *process.arenas.get(arena).filter(|&&base| base != 0)?;
    let live = maps::borrow(SCRATCH.get_ptr_mut(0))?;
    if arena::read_record(base, thread, tid, arena, live).is_some() {
        waiter::observe(process, thread, &live.wait, arena, now);
        if live.wait.in_progress() {
            thread.waiting_for = LockId::new(arena, class_of(live.wait.mark)).0;
            thread.waiting_at = address_of(live.wait.mark);
        }
        holder::remember(thread, &live.held, arena);
    }
    Some(())
}

#[inline(always)]
fn switch_in(process: &mut Process, task: Task) -> Option<()> {
    let thread = maps::known_thread(process, task.tid()).filter(|thread| thread.off_since != 0)?;
    come_back(process, thread, task, bpf::now());
    if thread.sampled != 0 {
        sample::resumed(process, thread, task);
    }
    thread.off_since = 0;
    Some(())
}

#[inline(always)]
fn come_back(process: &mut Process, thread: &mut Thread, task: Task, now: u64) {
    thread.on_since = now;
    let away = thread.on_since.saturating_sub(thread.off_since);
    quota::switch_in(process, thread, away);
    if thread.held_count != 0 {
        holder::switch_in(process, thread, away);
    }
    if thread.waiting_for != 0 {
        waiter::switch_in(process, thread, task, away);
    }
    if thread.futex | thread.owned[0].futex != 0 {
        futex::switch_in(process, thread, task, away);
    }
    release::note_absence(thread);
}
