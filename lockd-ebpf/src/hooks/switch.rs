//! Hook in: `sched_switch`, and timer interrupts. Data out: stacks, and whatever the sources count.
//!
//! The outgoing thread is still current, so its memory and registers can be read. What the sources
//! find there is kept in the thread's state, and charged when the thread comes back.

use aya_ebpf::macros::{btf_tracepoint, map};
use aya_ebpf::maps::PerCpuArray;
use aya_ebpf::programs::BtfTracePointContext;
use lockd_common::losses::Loss;
use lockd_common::process::Process;
use lockd_common::samples::{Involved, LEAVING, RESUMED, RUNNING};
use lockd_common::scheduling::Cause;
use lockd_common::settings::ABSENT;
use lockd_common::source::SourceId;
use lockd_common::thread::{Awaited, Thread};

use crate::kernel::settings::setting;
use crate::kernel::task::{Registers, Task};
use crate::kernel::{bpf, maps};
use crate::sample::{self, Buffer, WAITERS};
use crate::sleeps::{following, stash};
use crate::sources::{Source, each_source};
use crate::state::{cost, habits, processes, quiet, quota, slices, threads};

const TASK_INTERRUPTIBLE: u32 = 1;
const TASK_UNINTERRUPTIBLE: u32 = 2;
/// How many stacks of each sort are sure to be taken in a second.
const HOLDERS: u64 = 48;
const TICKS: u64 = 32;
/// The same while it is not known which thread holds a lock, so that most are of no use.
const BLIND_TICKS: u64 = 128;

#[map]
static LAST_TICK: PerCpuArray<u64> = PerCpuArray::with_max_entries(1, 0);

#[btf_tracepoint(function = "sched_switch")]
fn sched_switch(context: BtfTracePointContext) {
    let (outgoing, incoming) = (Task(context.arg(1)), Task(context.arg(2)));
    cost::of_hook([outgoing, incoming], || {
        // A preemption on the way back to user mode comes with `preempt` false and state zero.
        let state = || match context.arg::<u8>(0) {
            0 => context.arg::<u32>(3),
            _ => 0,
        };
        let passes = || quiet::leaves(outgoing, || harmless_cause(outgoing, state()));
        if let Some(process) = slices::process_of(outgoing, passes)
            && !slices::skips(process, outgoing)
        {
            switch_out(process, outgoing, incoming, state());
        }
        if let Some(process) = slices::process_of(incoming, || quiet::arrives(incoming)) {
            switch_in(process, incoming);
        }
    });
}

/// Why the current task leaves its CPU, unless that may be to wait for a lock.
#[inline(always)]
fn harmless_cause(task: Task, state: u32) -> Option<Cause> {
    let (call, mut may_wait) = (
        Registers::of(task).call(),
        state & TASK_UNINTERRUPTIBLE != 0,
    );
    each_source!(u32::MAX, |S| may_wait |= S::is_lock_call(call));
    let cause = if state == 0 && call != setting!(calls.sched_yield) {
        Cause::Preempted
    } else {
        Cause::Blocked
    };
    (!may_wait).then_some(cause)
}

/// The scheduler's own tick is such a timer, so running threads are sampled with no new interrupt.
#[btf_tracepoint(function = "hrtimer_expire_entry")]
fn hrtimer_expire_entry(context: BtfTracePointContext) {
    // The tick is a hard timer. Those that end sleeps keep step with the program, and would bias
    // the samples.
    let is_hard = setting!(offsets.hrtimer_is_hard);
    if is_hard == ABSENT || bpf::typed_field::<u8>(context.arg(0), is_hard) != 0 {
        cost::of_hook([Task::current(); 2], || _ = tick());
    }
}

#[inline(always)]
fn tick() -> Option<()> {
    let (last, now) = (maps::borrow(LAST_TICK.get_ptr_mut(0))?, bpf::now());
    let period = u64::from(setting!(tick_ns));
    let interval = Some(now.wrapping_sub(*last)).filter(|&interval| interval >= period / 2)?;
    *last = now;
    let task = Task::current();
    let process = processes::watched(task.pid())?;
    let (thread, tid) = current_thread(process, task, now)?;
    inspect(process, thread, tid, now);
    let (interval, mut needs_stack) = (interval.min(period), false);
    each_source!(process.sources, |S| {
        if thread.awaited.source == SourceId::NONE {
            needs_stack |= S::explain_running(process, thread, interval);
        }
    });
    quiet::note_locks(process, thread, now);
    sample_running(process, thread, now, interval, needs_stack)
}

#[inline(always)]
fn current_thread<'a>(
    process: &mut Process,
    task: Task,
    now: u64,
) -> Option<(&'a mut Thread, u32)> {
    if task.is_exiting() || process.sources == 0 {
        return None;
    }
    processes::note_new_code(process, task, now);
    let tid = task.tid();
    let thread = threads::current(process, tid)?;
    if thread.off_since != 0 {
        catch_up(process, thread, task, now);
    }
    thread.call = Registers::of(task).call().into();
    Some((thread, tid))
}

/// The thread runs, though no switch to it was seen. Some kernels keep the tasks of a virtual
/// machine's own agent from all tracing, and with them the switch from such a task to this one. Its
/// own CPU clock says when it came back. Left alone, its locks would seem stalled for ever.
#[inline(always)]
pub fn catch_up(process: &mut Process, thread: &mut Thread, task: Task, now: u64) {
    // With no run time, the daemon had only assumed that it was away.
    let mut back = thread.off_since;
    // One that is sampled may have slept again since, unrecorded.
    if thread.runtime_ns != 0 && process.skipped == 0 {
        maps::lose(Loss::MISSED_SWITCH);
        back = now.saturating_sub(task.runtime_ns().saturating_sub(thread.runtime_ns));
        if thread.on_since > thread.off_since {
            back = back.min(thread.on_since);
        }
    } else if thread.woken_at > back {
        back = thread.woken_at;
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
    thread.cause = cause(task, thread, state == 0, queue_throttled) as u32;
    thread.skipped = process.skipped;
    thread.off_since = now;
    thread.runtime_ns = task.runtime_ns().max(1);
    if process.has_locks != 0 {
        habits::note(process, &mut thread.habit, now);
    }
    inspect(process, thread, tid, now);
    let mut needs_stack = false;
    if state & TASK_INTERRUPTIBLE != 0 {
        each_source!(process.sources, |S| {
            if thread.awaited.source == SourceId::NONE {
                needs_stack |= S::explain_sleep(process, thread);
            }
        });
        needs_stack |= is_first_nap(process, thread);
    } else if state & TASK_UNINTERRUPTIBLE != 0 {
        each_source!(process.sources, |S| {
            if thread.awaited.source == SourceId::NONE {
                needs_stack |= S::explain_block(process, thread);
            }
        });
    }
    let needs_stack = bpf::blur(needs_stack.into());
    quiet::note_locks(process, thread, now);
    thread.stash_weight = 1;
    if following::is_on(process, now) {
        stash::put(process, thread, tid, next);
    }
    if needs_stack | u64::from(thread.holding | thread.awaited.is_lock) != 0 {
        sample_leaving(process, thread, next, needs_stack != 0);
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
    let call = thread.call as i32;
    let is_nap = (call == setting!(calls.naps[0])) | (call == setting!(calls.naps[1]));
    if is_nap {
        process.napped_with = process.code_pages;
    }
    is_nap
}

#[inline(always)]
fn cause(task: Task, thread: &Thread, runnable: bool, queue_throttled: bool) -> Cause {
    if runnable && task.is_throttled().unwrap_or(queue_throttled) {
        Cause::Throttled
    } else if runnable && thread.call as i32 != setting!(calls.sched_yield) {
        Cause::Preempted
    } else {
        Cause::Blocked
    }
}

/// Finds out what the current thread holds and waits for.
#[inline(always)]
fn inspect(process: &mut Process, thread: &mut Thread, tid: u32, now: u64) {
    thread.awaited = Awaited::default();
    thread.holding = 0;
    thread.sampled = 0;
    thread.waits_in_kernel = 0;
    each_source!(process.sources, |S| S::inspect(process, thread, tid, now));
}

#[inline(always)]
fn switch_in(process: &mut Process, task: Task) -> Option<()> {
    let thread = threads::known(process, task.tid())?;
    if thread.off_since == 0 {
        return quiet::returns(thread, task);
    }
    come_back(process, thread, task, returned_at(process, thread, task));
    if thread.sampled != 0 {
        sample_resumed(process, thread, task);
    }
    thread.off_since = 0;
    quiet::consider(process, thread, task);
    Some(())
}

/// A thread of a sampled process may have come back unseen, and left again unrecorded.
#[inline(always)]
fn returned_at(process: &Process, thread: &Thread, task: Task) -> u64 {
    let has_run = (thread.runtime_ns > 1) & (task.runtime_ns() != thread.runtime_ns);
    let now = if process.skipped != 0 && has_run {
        thread.woken_at.max(thread.off_since)
    } else {
        bpf::now()
    };
    bpf::opaque(now as usize) as u64
}

#[inline(always)]
fn come_back(process: &mut Process, thread: &mut Thread, task: Task, now: u64) {
    (thread.on_since, thread.has_signalled) = (now, 0);
    let away = thread.on_since.saturating_sub(thread.off_since);
    quota::switch_in(process, thread, away);
    each_source!(process.sources, |S| S::switch_in(
        process, thread, task, away
    ));
    following::remove_sleeper(process, thread);
    let absence = threads::last_absence(thread);
    threads::note_absence(&mut thread.absences, absence);
}

/// `needs_stack` takes the stack whether it is picked or not.
#[inline(never)]
fn sample_leaving(
    process: &mut Process,
    thread: &mut Thread,
    next: Task,
    needs_stack: bool,
) -> Option<()> {
    let weight = if thread.holding != 0 {
        sample::pick(
            &mut process.holder_sampler,
            process.crowd,
            HOLDERS,
            thread.off_since,
        )
    } else if thread.awaited.is_lock != 0 {
        sample::pick(
            &mut process.waiter_sampler,
            process.crowd,
            WAITERS,
            thread.off_since,
        )
    } else {
        0
    };
    if weight == 0 && !needs_stack {
        return None;
    }
    let buffer = describe(LEAVING, process, thread, Task::current())?;
    buffer.sample.at = thread.off_since;
    buffer.sample.weight = weight * thread.weight();
    buffer.sample.cause = thread.cause.into();
    buffer.sample.has_signalled = thread.has_signalled.into();
    next.describe(&mut buffer.sample.next);
    if thread.waits_in_kernel != 0 {
        sample::add_kernel_stack(&mut buffer.sample);
    }
    sample::send_with_stack(process, buffer)?;
    thread.sampled = weight;
    Some(())
}

#[inline(never)]
fn sample_resumed(process: &Process, thread: &Thread, task: Task) -> Option<()> {
    let sample = &mut describe(RESUMED, process, thread, task)?.sample;
    sample.at = thread.off_since;
    sample.duration = thread.on_since.saturating_sub(thread.off_since);
    sample::send_without_stack(sample)
}

#[inline(never)]
fn sample_running(
    process: &mut Process,
    thread: &mut Thread,
    now: u64,
    interval: u64,
    needs_stack: bool,
) -> Option<()> {
    let may_hold = following::has_sleepers(process, now);
    if thread.holding | thread.awaited.is_lock == 0 && !may_hold {
        return None;
    }
    let all_taken = if may_hold { BLIND_TICKS } else { TICKS };
    let weight = sample::pick(&mut process.tick_sampler, process.crowd, all_taken, now);
    if weight == 0 && !needs_stack {
        return None;
    }
    let buffer = describe(RUNNING, process, thread, Task::current())?;
    buffer.sample.at = now;
    buffer.sample.duration = interval;
    buffer.sample.weight = weight;
    // Whoever holds a lock that no one wants is not to blame.
    let wanted = (buffer.sample.locks.iter()).fold(0, |any, lock| any | lock.waiting);
    if wanted == 0 && thread.awaited.is_lock == 0 && !may_hold {
        return None;
    }
    thread.ticked_at = now;
    sample::send_with_stack(process, buffer)
}

/// A sample with the locks that the thread waits for and holds.
#[inline(never)]
fn describe<'a>(
    kind: u32,
    process: &Process,
    thread: &Thread,
    task: Task,
) -> Option<&'a mut Buffer> {
    let buffer = sample::begin(kind, process, task)?;
    buffer.sample.task = thread.task;
    let Awaited {
        source,
        lock,
        address,
        ..
    } = thread.awaited;
    if source != SourceId::NONE {
        let awaited = Involved {
            source,
            held: 0,
            lock,
            address,
            waiting: 0,
        };
        sample::involve(&mut buffer.sample, awaited);
    }
    each_source!(thread.holding, |S| S::describe_holds(
        process,
        thread,
        &mut buffer.sample
    ));
    Some(buffer)
}
