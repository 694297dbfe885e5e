//! Hook in: `sched_waking`, which runs in the thread that does the waking. Data out: how long each
//! contended hold of a futex was, what happened to its holder, and where that let go.
//!
//! It needs no owner word: see [`Hold`](lockd_common::futex::Hold).

use aya_ebpf::macros::btf_tracepoint;
use aya_ebpf::programs::BtfTracePointContext;
use lockd_common::futex::{Futex, FutexCounts, LONG_HOLD_NS, Shape, is_release};
use lockd_common::maps::{ABSENCES, Absence, LockKey, Process, Thread};

use crate::maps::{self, OWNERLESS, setting};
use crate::task::{Registers, Task};
use crate::{bpf, futex, holder, sample, switch, waiter};

/// Shares of a hold are fixed-point numbers with this many bits after the point.
const SHARE_BITS: u32 = 16;

/// One contended hold, as it ends.
struct Ended {
    /// Its start, and its end.
    from: u64,
    until: u64,
    /// The waiting in it, summed over the waiters.
    waiting_ns: u64,
}

#[btf_tracepoint(function = "sched_waking")]
fn sched_waking(context: BtfTracePointContext) {
    waking(Task(context.arg(0)));
}

#[inline(always)]
fn waking(woken: Task) -> Option<()> {
    let process = switch::watched(woken)?;
    let sleeper = maps::known_thread(process, woken.tid()).filter(|thread| thread.asleep != 0)?;
    let futex = Futex(sleeper.futex);
    let counts = futex::counts(process, futex.0)?;
    if !stop_sleeping(counts, sleeper) {
        return None;
    }
    let (waker, registers) = (Task::current(), Registers::current());
    // A timeout or a signal wakes a thread too, and the first does so from an interrupt.
    if registers.call() != setting!(calls.futex) || !is_release(registers.argument::<1>() as u32) {
        // With no sleeper left, a release can go unseen.
        if counts.hold.asleep == 0 {
            counts.hold.since = 0;
        }
        None
    } else if waker.pid() == process.image.pid as u32
        && Futex::new(registers.argument::<0>(), futex.shape()) == futex
    {
        release(process, counts, futex, waker.tid())
    } else {
        // Another process has let go of a shared lock.
        (counts.hold.since, counts.hold.released_at) = (0, bpf::now());
        None
    }
}

#[inline(always)]
pub fn fall_asleep(counts: &mut FutexCounts, thread: &mut Thread, now: u64) {
    bpf::add(&mut counts.hold.asleep, 1);
    thread.asleep = 1;
    begin_hold(counts, now);
}

/// Returns whether it had not been woken before.
#[inline(always)]
fn stop_sleeping(counts: &mut FutexCounts, thread: &mut Thread) -> bool {
    let was_asleep = bpf::swap(&mut thread.asleep, 0) != 0;
    // It is zero if the entry was evicted and made again.
    if was_asleep && counts.hold.asleep != 0 {
        bpf::add(&mut counts.hold.asleep, u64::MAX);
    }
    was_asleep
}

#[inline(always)]
fn begin_hold(counts: &mut FutexCounts, now: u64) {
    if counts.hold.since == 0 {
        counts.hold.waited_before_ns = waiter::total(&counts.waiters, now);
        counts.hold.since = now;
    }
}

/// A sleeper has a CPU again. It takes the lock or finds it taken, and either way the next release
/// wakes one of those that still sleep.
#[inline(never)]
pub fn come_back(counts: &mut FutexCounts, thread: &mut Thread, task: Task) {
    let (now, unseen) = (thread.on_since, stop_sleeping(counts, thread));
    if task.is_doomed() {
        let still = now.saturating_sub(thread.off_since.max(counts.hold.released_at));
        counts.abandoned_ns = counts.abandoned_ns.max(still);
        return;
    }
    // It was woken as it fell asleep, so that release was missed.
    if unseen {
        (counts.hold.since, counts.hold.released_at) = (0, now);
    }
    if counts.hold.asleep != 0 {
        begin_hold(counts, now);
    }
}

/// Remembers the absence that the thread has just come back from.
#[inline(always)]
pub fn note_absence(thread: &mut Thread) {
    let absence = Absence {
        from: thread.off_since,
        until: thread.on_since,
        cause: thread.cause.into(),
        futex: thread.futex,
    };
    thread.absences[bpf::opaque(thread.absence_count as usize) % ABSENCES] = absence;
    thread.absence_count += 1;
}

#[inline(never)]
fn release(process: &mut Process, counts: &mut FutexCounts, futex: Futex, tid: u32) -> Option<()> {
    let now = bpf::now();
    counts.hold.released_at = now;
    let before = counts.hold.waited_before_ns;
    let from =
        Some(bpf::swap(&mut counts.hold.since, 0)).filter(|&from| from != 0 && from < now)?;
    let mut hold = Ended {
        from,
        until: now,
        waiting_ns: waiter::since(&counts.waiters, before, now, now - from),
    };
    let mut away = 0;
    if let Some(holder) = maps::known_thread(process, tid) {
        start_after_own_wait(&mut hold, holder, futex);
        away = charge_absences(counts, &hold, holder);
    }
    count_hold(counts, &hold, away);
    if stack_is_wanted(process, counts, futex) {
        sample::released(process, futex, hold.waiting_ns, now)?;
    }
    Some(())
}

/// A thread does not hold a lock while it sleeps on it.
#[inline(never)]
fn start_after_own_wait(hold: &mut Ended, holder: &Thread, futex: Futex) {
    let mut from = hold.from;
    for absence in &holder.absences {
        let is_own_wait = u64::from(Futex(absence.futex).address() == futex.address());
        from = from.max(absence.until * is_own_wait);
    }
    let from = from.min(hold.until - 1);
    hold.waiting_ns = part(
        hold.waiting_ns,
        share(hold.until - from, hold.until - hold.from),
    );
    hold.from = from;
}

/// Counts the holder's absences that fell in the hold, and returns their share of it. If it had
/// more than are remembered, the latest stand for all.
#[inline(never)]
fn charge_absences(counts: &mut FutexCounts, hold: &Ended, holder: &Thread) -> u64 {
    let oldest = &holder.absences[bpf::opaque(holder.absence_count as usize) % ABSENCES];
    let known_from = hold.from.max(oldest.from);
    let mut away = 0;
    bpf::repeat(ABSENCES, |index| {
        let absence = holder.absences.get(index)?;
        let overlap = absence.until.saturating_sub(absence.from.max(known_from));
        if overlap != 0 {
            let share = share(overlap, hold.until.saturating_sub(known_from));
            let cause = absence.cause as u32;
            holder::count_switch(&mut counts.releasers, cause);
            holder::count_absence(
                &mut counts.releasers,
                cause,
                part(hold.until - hold.from, share),
                part(hold.waiting_ns, share),
            );
            away += share;
        }
        Some(())
    });
    bpf::opaque(away as usize) as u64
}

#[inline(never)]
fn count_hold(counts: &mut FutexCounts, hold: &Ended, away: u64) {
    let (holds, length) = (&mut counts.holds, hold.until - hold.from);
    let running = (1u64 << SHARE_BITS).saturating_sub(away);
    bpf::add(&mut holds.count, 1);
    bpf::add(&mut holds.running_ns, part(length, running));
    if length >= LONG_HOLD_NS {
        bpf::add(&mut holds.long_count, 1);
        bpf::add(&mut holds.long_ns, length);
        bpf::add(&mut holds.long_waiting_ns, hold.waiting_ns);
        let while_running = part(hold.waiting_ns, running);
        bpf::add(&mut holds.long_waiting_running_ns, while_running);
    }
}

/// The holder of a lock that names its owner is sampled inside the hold, which says more.
#[inline(always)]
fn stack_is_wanted(process: &Process, counts: &FutexCounts, futex: Futex) -> bool {
    let sampled_inside = counts.usually_names_owner() && setting!(user_copy_is_safe) != 0;
    let key = LockKey {
        image: process.image,
        lock: futex.0,
    };
    (futex.shape() != Shape::Other && !sampled_inside) || OWNERLESS.get_ptr(key).is_some()
}

#[inline(always)]
fn share(part: u64, whole: u64) -> u64 {
    (part << SHARE_BITS).checked_div(whole).unwrap_or(0)
}

#[inline(always)]
fn part(whole: u64, share: u64) -> u64 {
    whole.wrapping_mul(share) >> SHARE_BITS
}
