//! A thread that waits: its time off a CPU, its wasted spin, and hand-offs that stall.

use lockd_common::arena::{Wait, address_of, class_of};
use lockd_common::process::Process;
use lockd_common::samples::{Moment, Sample};
use lockd_common::sources::instrumented::{ClassId, STALL_EVICTED};
use lockd_common::thread::Thread;

use super::maps;
use super::stall::Stall;
use crate::events::{self, EVENTS};
use crate::kernel::bpf;
use crate::kernel::maps::lose;
use crate::kernel::task::Task;
use crate::sample;
use crate::state::counts;

/// A successor that runs takes a lock far sooner than this, even from inside a probe.
const STALLED_HANDOFF_NS: u64 = 20_000;
/// How many stretches of one lock's spin, of like length, are sent in a second.
const SPINS: u64 = 128;

/// Accounts for the current thread's wait from the last look at it until `now`.
///
/// Each step is a call, after which the verifier's paths join again. In one function they
/// multiply, and it has four times the work.
#[inline(never)]
pub fn observe(
    process: &Process,
    thread: &mut Thread,
    wait: &Wait,
    arena: usize,
    now: u64,
) -> Option<()> {
    let start = Some(new_stretch(thread, wait, now)).filter(|&start| start != 0)?;
    let end = thread.sources.instrumented.observed_until;
    let on_holder = spin_on_holder(process, thread, address_of(wait.mark), start);
    let on_successor = spin_on_successor(wait, now, start, end, on_holder);
    let stalled = note_stalled_handoff(thread, wait);
    if on_holder | on_successor | stalled == 0 {
        return None;
    }
    let counts = maps::counts(process, ClassId::new(arena, class_of(wait.mark)))?;
    bpf::add(&mut counts.wasted_on_holder_ns, on_holder);
    bpf::add(&mut counts.wasted_on_successor_ns, on_successor);
    bpf::add(&mut counts.handoff_stalls, stalled);
    Some(())
}

/// The start of the spin that has not been seen yet, or zero. Its end becomes `observed_until`.
#[inline(never)]
fn new_stretch(thread: &mut Thread, wait: &Wait, now: u64) -> u64 {
    let start = wait
        .started
        .max(thread.on_since)
        .max(thread.sources.instrumented.observed_until);
    let end = if wait.ended == 0 {
        now
    } else {
        wait.ended.min(now)
    };
    if wait.mark == 0 || end <= start {
        return 0;
    }
    thread.sources.instrumented.observed_until = end;
    start
}

/// How much of the stretch fell in an absence of the holder of the lock at `address`.
#[inline(never)]
fn spin_on_holder(process: &Process, thread: &mut Thread, address: u64, start: u64) -> u64 {
    let end = thread.sources.instrumented.observed_until;
    Stall::of(process, address).map_or(0, |stall| {
        counts::waiter_spun(&mut stall.waiters, start, end);
        let overlap = stall.overlap(start, end);
        if overlap != 0 {
            if thread.sources.instrumented.spin.from == 0 {
                (
                    thread.sources.instrumented.spin.from,
                    thread.sources.instrumented.spin.address,
                ) = (start, address);
            }
            thread.sources.instrumented.spin.until = end;
        }
        overlap
    })
}

/// How much of the rest of the stretch came after a hand-off that has not been taken up.
#[inline(never)]
fn spin_on_successor(wait: &Wait, now: u64, start: u64, end: u64, on_holder: u64) -> u64 {
    pending_handoff(wait, now)
        .map_or(0, |since| end.saturating_sub(start.max(since)))
        .min(end - start - on_holder)
}

/// One, once, if the thread came back to its CPU after the lock was handed to it and before it
/// took it.
#[inline(never)]
fn note_stalled_handoff(thread: &mut Thread, wait: &Wait) -> u64 {
    let stalled = wait.ended != 0
        && wait.handed_at != 0
        && thread.on_since > wait.handed_at
        && thread.sources.instrumented.stalled_wait != wait.started;
    if stalled {
        thread.sources.instrumented.stalled_wait = wait.started;
    }
    stalled.into()
}

/// When the lock was handed to a successor that has still not taken it. The lock's memory is
/// certain to be alive only while the thread waits.
#[inline(always)]
fn pending_handoff(wait: &Wait, now: u64) -> Option<u64> {
    if wait.ended != 0 || wait.handoff == 0 {
        return None;
    }
    bpf::user(wait.handoff)
        .filter(|&since| since != 0 && now.saturating_sub(since) >= STALLED_HANDOFF_NS)
}

#[inline(always)]
pub fn switch_out(process: &Process, thread: &Thread) -> Option<()> {
    if thread.awaited.address != 0 {
        counts::waiter_leaves(
            &mut Stall::made_if_need_be(process, thread.awaited.address)?.waiters,
            thread.off_since,
        );
    }
    Some(())
}

/// For a thread that waits for a lock.
#[inline(never)]
pub fn switch_in(process: &Process, thread: &Thread, task: Task, away: u64) {
    if thread.awaited.address != 0 {
        match Stall::of(process, thread.awaited.address).filter(|stall| stall.waiters.away != 0) {
            Some(stall) => counts::waiter_returns(&mut stall.waiters, thread.on_since),
            None => drop(lose(STALL_EVICTED)),
        }
    }
    // A doomed waiter never adds this part of its wait, so it must not be taken from the spin.
    if !task.is_doomed()
        && let Some(counts) = maps::counts(process, ClassId(thread.awaited.lock as u32))
    {
        if thread.sources.instrumented.is_untimed == 0 {
            bpf::add(&mut counts.waiter_offcpu_ns, away);
        } else {
            bpf::add(&mut counts.untimed_offcpu_ns, away);
        }
        bpf::add(&mut counts.holders.waiting_on_quota_ns, thread.stopped_ns);
    }
}

/// Reports the stretch of spin that the current thread has gathered, if any. A uprobe can be
/// interrupted, so this does without the CPU's buffer for samples.
#[inline(never)]
pub fn send_spin(process: &mut Process, thread: &mut Thread) -> Option<()> {
    let spin = &mut thread.sources.instrumented.spin;
    let from = Some(core::mem::take(&mut spin.from)).filter(|&from| from != 0)?;
    let length = spin.until.saturating_sub(from);
    (sample::pick(process, spin.address, length, SPINS, spin.until) != 0 && sample::has_room())
        .then_some(())?;
    let mut entry = EVENTS.reserve::<Sample>(0)?;
    // SAFETY: it is made of integers, and the daemon reads only those that are set here.
    let sample = unsafe { entry.assume_init_mut() };
    sample.header = events::header(Moment::Spun as u32, process.image);
    sample.at = from;
    sample.duration = length;
    sample.count = 1;
    sample.locks[0].address = spin.address;
    Task::current().describe(&mut sample.thread);
    entry.submit(events::unhurried());
    Some(())
}
