//! Hook in: the uprobes on the library's slow path, and a waiter's switch off its CPU.
//! Data out: time off a CPU inside waits, wasted spin and hand-off stalls.

use core::mem::offset_of;

use aya_ebpf::macros::uprobe;
use aya_ebpf::programs::ProbeContext;
use lockd_common::arena::{CELL_BYTES, Live, MAX_CELLS, Wait, address_of, class_of};
use lockd_common::maps::{ARENAS, LockId, Loss, Process, Thread, Waiters};

use crate::holder::Stall;
use crate::maps::{self, setting};
use crate::task::{Registers, Task};
use crate::{bpf, process, sample};

/// A successor that runs takes a lock far sooner than this, even from inside a probe.
const STALLED_HANDOFF_NS: u64 = 20_000;

/// On every SDT site. A uprobe is on a file, so it also fires in processes that are not watched.
#[uprobe]
fn wait_site(_: ProbeContext) {
    observe_current();
}

#[inline(always)]
fn observe_current() -> Option<()> {
    let task = Task::current();
    let process = maps::watched(task.pid())?;
    process::open_inherited(process);
    let record = Registers::current().at(setting!(calls.site_argument));
    // A small arena can lie within the greatest reach of another, so take the nearest.
    let (mut arena, mut nearest) = (ARENAS, (MAX_CELLS * CELL_BYTES) as u64);
    for (index, &base) in process.arenas.iter().enumerate() {
        if base != 0 && record.wrapping_sub(base) < nearest {
            (arena, nearest) = (index, record - base);
        }
    }
    if arena == ARENAS {
        return None;
    }
    let mut wait = Wait {
        mark: 0,
        started: 0,
        ended: 0,
        handoff: 0,
        handed_at: 0,
    };
    // SAFETY: it is made of integers.
    if !unsafe { bpf::copy_from_user(&mut wait, record + offset_of!(Live, wait) as u64) } {
        maps::lose(Loss::UnreadableRecord);
        return None;
    }
    let thread = maps::thread(process, task.tid())?;
    let now = bpf::now();
    // No switch to it was seen, and this is the first sign that it is back.
    if thread.off_since >= thread.on_since {
        thread.on_since = now;
    }
    observe(process, thread, &wait, arena, now);
    if wait.ended == 0 {
        None
    } else {
        sample::spun(process, thread)
    }
}

/// Accounts for the current thread's wait from the last look at it until `now`.
///
/// Each step is a call, after which the verifier's paths join again. In one function they
/// multiply, and it has four times the work.
#[inline(never)]
pub fn observe(
    process: &mut Process,
    thread: &mut Thread,
    wait: &Wait,
    arena: usize,
    now: u64,
) -> Option<()> {
    let start = Some(new_stretch(thread, wait, now)).filter(|&start| start != 0)?;
    let end = thread.observed_until;
    let on_holder = spin_on_holder(process, thread, address_of(wait.mark), start);
    let on_successor = spin_on_successor(wait, now, start, end, on_holder);
    let stalled = note_stalled_handoff(thread, wait);
    if on_holder | on_successor | stalled == 0 {
        return None;
    }
    let counts = maps::counts(process, LockId::new(arena, class_of(wait.mark)))?;
    bpf::add(&mut counts.wasted_on_holder_ns, on_holder);
    bpf::add(&mut counts.wasted_on_successor_ns, on_successor);
    bpf::add(&mut counts.handoff_stalls, stalled);
    Some(())
}

/// The start of the spin that has not been seen yet, or zero. Its end becomes `observed_until`.
#[inline(never)]
fn new_stretch(thread: &mut Thread, wait: &Wait, now: u64) -> u64 {
    let start = wait.started.max(thread.on_since).max(thread.observed_until);
    let end = if wait.ended == 0 {
        now
    } else {
        wait.ended.min(now)
    };
    if wait.mark == 0 || end <= start {
        return 0;
    }
    thread.observed_until = end;
    start
}

/// How much of the stretch fell in an absence of the holder of the lock at `address`.
#[inline(never)]
fn spin_on_holder(process: &Process, thread: &mut Thread, address: u64, start: u64) -> u64 {
    let end = thread.observed_until;
    Stall::of(process, address).map_or(0, |stall| {
        bpf::add(&mut stall.waiters.offset_ns, end - start);
        let overlap = stall.overlap(start, end);
        if overlap != 0 && stall.sampled != 0 {
            if thread.spin.from == 0 {
                (thread.spin.from, thread.spin.address) = (start, address);
            }
            thread.spin.until = end;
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
        && thread.stalled_wait != wait.started;
    if stalled {
        thread.stalled_wait = wait.started;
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
    if thread.waiting_at != 0 {
        leave(
            &mut Stall::made_if_need_be(process, thread.waiting_at)?.waiters,
            thread.off_since,
        );
    }
    Some(())
}

/// For a thread that waits for a lock.
#[inline(never)]
pub fn switch_in(process: &mut Process, thread: &Thread, task: Task, away: u64) {
    if thread.waiting_at != 0 {
        match Stall::of(process, thread.waiting_at).filter(|stall| stall.waiters.away != 0) {
            Some(stall) => come_back(&mut stall.waiters, thread.on_since),
            None => drop(maps::lose(Loss::Stalls)),
        }
    }
    // A doomed waiter never adds this part of its wait, so it must not be taken from the spin.
    if !task.is_doomed()
        && let Some(counts) = maps::counts(process, LockId(thread.waiting_for))
    {
        bpf::add(&mut counts.waiter_offcpu_ns, away);
        bpf::add(&mut counts.holders.waiting_on_quota_ns, thread.stopped_ns);
    }
}

#[inline(always)]
pub fn leave(waiters: &mut Waiters, now: u64) {
    bpf::add(&mut waiters.away, 1);
    bpf::add(&mut waiters.offset_ns, now.wrapping_neg());
}

#[inline(always)]
pub fn come_back(waiters: &mut Waiters, now: u64) {
    // It is zero if the entry was evicted and made again.
    if waiters.away != 0 {
        bpf::add(&mut waiters.away, u64::MAX);
        bpf::add(&mut waiters.offset_ns, now);
    }
}

#[inline(always)]
pub fn total(waiters: &Waiters, now: u64) -> u64 {
    waiters
        .offset_ns
        .wrapping_add(waiters.away.wrapping_mul(now))
}

/// The waiting since [`total`] gave `before`, which was `elapsed` ago. A reading between another
/// CPU's two additions is out by the whole uptime, and is thrown away.
#[inline(always)]
pub fn since(waiters: &Waiters, before: u64, now: u64, elapsed: u64) -> u64 {
    /// Beside the waiters that are away, this many may have spun or given up.
    const OTHERS: u64 = 1024;
    Some(total(waiters, now).wrapping_sub(before))
        .filter(|&waited| waited <= elapsed.wrapping_mul(waiters.away + OTHERS) && waited < now / 2)
        .unwrap_or(0)
}
