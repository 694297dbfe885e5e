//! Hook in: `sched_waking`, which runs in the thread that does the waking. Data out: how long each
//! contended hold of a futex was, what happened to its holder, and where that let go.
//!
//! It needs no owner word: see [`Hold`](lockd_common::sources::futex::Hold).

use aya_ebpf::macros::btf_tracepoint;
use aya_ebpf::programs::BtfTracePointContext;
use lockd_common::process::Process;
use lockd_common::samples::Involved;
use lockd_common::scheduling::LONG_HOLD_NS;
use lockd_common::sources::futex::{Futex, FutexCounts, ID, Shape, is_release};
use lockd_common::thread::{ABSENCES, Thread};

use super::maps;
use crate::kernel::bpf;
use crate::kernel::settings::setting;
use crate::kernel::task::{Registers, Task};
use crate::sample;
use crate::state::{counts, processes, threads};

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
    let process = processes::of_task(woken)?;
    let sleeper =
        threads::known(process, woken.tid()).filter(|thread| thread.sources.futex.asleep != 0)?;
    let futex = Futex(sleeper.awaited.lock);
    let totals = maps::counts(process, futex.0)?;
    if !stop_sleeping(totals, sleeper) {
        return None;
    }
    if sleeper.runtime_ns == 0 {
        sleeper.woken_at = bpf::now();
    }
    let (waker, registers) = (Task::current(), Registers::current());
    // A timeout or a signal wakes a thread too, and the first does so from an interrupt.
    if registers.call() != setting!(calls.futex) || !is_release(registers.argument::<1>() as u32) {
        // With no sleeper left, a release can go unseen.
        if totals.hold.asleep == 0 {
            totals.hold.since = 0;
        }
        None
    } else if waker.pid() == process.image.pid as u32
        && Futex::new(registers.argument::<0>(), futex.shape()) == futex
    {
        release(process, totals, futex, waker.tid())
    } else {
        // Another process has let go of a shared lock.
        (totals.hold.since, totals.hold.released_at) = (0, bpf::now());
        None
    }
}

#[inline(always)]
pub fn fall_asleep(totals: &mut FutexCounts, thread: &mut Thread, now: u64) {
    bpf::add(&mut totals.hold.asleep, 1);
    thread.sources.futex.asleep = 1;
    begin_hold(totals, now);
}

/// Returns whether it had not been woken before.
#[inline(always)]
fn stop_sleeping(totals: &mut FutexCounts, thread: &mut Thread) -> bool {
    let was_asleep = bpf::swap(&mut thread.sources.futex.asleep, 0) != 0;
    // It is zero if the entry was evicted and made again.
    if was_asleep && totals.hold.asleep != 0 {
        bpf::add(&mut totals.hold.asleep, u64::MAX);
    }
    was_asleep
}

#[inline(always)]
fn begin_hold(totals: &mut FutexCounts, now: u64) {
    if totals.hold.since == 0 {
        totals.hold.waited_before_ns = counts::total_waiting(&totals.waiters, now);
        totals.hold.since = now;
    }
}

/// A sleeper has a CPU again. It takes the lock or finds it taken, and either way the next release
/// wakes one of those that still sleep.
#[inline(never)]
pub fn come_back(totals: &mut FutexCounts, thread: &mut Thread, task: Task) {
    let (now, unseen) = (thread.on_since, stop_sleeping(totals, thread));
    if task.is_doomed() {
        let still = now.saturating_sub(thread.off_since.max(totals.hold.released_at));
        totals.abandoned_ns = totals.abandoned_ns.max(still);
        return;
    }
    // It was woken as it fell asleep, so that release was missed.
    if unseen {
        (totals.hold.since, totals.hold.released_at) = (0, now);
    }
    if totals.hold.asleep != 0 {
        begin_hold(totals, now);
    }
}

#[inline(never)]
fn release(process: &mut Process, totals: &mut FutexCounts, futex: Futex, tid: u32) -> Option<()> {
    let now = bpf::now();
    totals.hold.released_at = now;
    let before = totals.hold.waited_before_ns;
    let from =
        Some(bpf::swap(&mut totals.hold.since, 0)).filter(|&from| from != 0 && from < now)?;
    let mut hold = Ended {
        from,
        until: now,
        waiting_ns: counts::waiting_since(&totals.waiters, before, now, now - from),
    };
    let mut away = 0;
    if let Some(holder) = threads::known(process, tid) {
        // The switch to it was not seen, so its last absence would pass for part of the hold.
        if holder.off_since != 0 {
            return None;
        }
        start_after_own_wait(&mut hold, holder, futex);
        away = charge_absences(totals, &hold, holder);
    }
    count_hold(totals, &hold, away);
    if stack_is_wanted(process, totals, futex) {
        let lock = Involved {
            source: ID,
            held: 1,
            lock: futex.0,
            address: futex.address(),
            waiting: hold.waiting_ns,
        };
        sample::released(process, &lock, now)?;
    }
    Some(())
}

/// A thread does not hold a lock while it sleeps on it.
#[inline(never)]
fn start_after_own_wait(hold: &mut Ended, holder: &Thread, futex: Futex) {
    let mut from = hold.from;
    for absence in &holder.absences {
        let is_own_wait = u64::from(absence.awaited == futex.address());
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
fn charge_absences(totals: &mut FutexCounts, hold: &Ended, holder: &Thread) -> u64 {
    let oldest = &holder.absences[bpf::opaque(holder.absence_count as usize) % ABSENCES];
    let known_from = hold.from.max(oldest.from);
    let mut away = 0;
    bpf::repeat(ABSENCES, |index| {
        let absence = holder.absences.get(index)?;
        let overlap = absence.until.saturating_sub(absence.from.max(known_from));
        if overlap != 0 {
            let share = share(overlap, hold.until.saturating_sub(known_from));
            let cause = absence.cause as u32;
            counts::count_switch(&mut totals.releasers, cause);
            counts::count_absence(
                &mut totals.releasers,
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
fn count_hold(totals: &mut FutexCounts, hold: &Ended, away: u64) {
    let (holds, length) = (&mut totals.holds, hold.until - hold.from);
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
fn stack_is_wanted(process: &Process, totals: &FutexCounts, futex: Futex) -> bool {
    let sampled_inside = totals.usually_names_owner() && setting!(user_copy_is_safe) != 0;
    (futex.shape() != Shape::Other && !sampled_inside) || maps::is_ownerless(process, futex)
}

#[inline(always)]
fn share(part: u64, whole: u64) -> u64 {
    (part << SHARE_BITS).checked_div(whole).unwrap_or(0)
}

#[inline(always)]
fn part(whole: u64, share: u64) -> u64 {
    whole.wrapping_mul(share) >> SHARE_BITS
}
