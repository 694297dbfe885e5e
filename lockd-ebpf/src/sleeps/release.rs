//! Counts a contended hold as it ends: its length, and what happened to its holder.

use lockd_common::absences::{Absences, KEPT};
use lockd_common::process::{ANNOUNCED, Image, Process};
use lockd_common::scheduling::{LONG_HOLD_NS, STANDSTILL_NS};
use lockd_common::shares::{WHOLE, part, share};
use lockd_common::sleeps::SleepCounts;
use lockd_common::source::SourceId;
use lockd_common::wait::{State, Wait};

use super::blame;
use crate::kernel::bpf::{self, Instructions};
use crate::kernel::global::global;
use crate::kernel::task::Task;
use crate::state::{counts, processes, threads};

/// What a source knows of the lock that the current thread lets go of.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Release {
    pub source: SourceId,
    pub stacks: Stacks,
    /// The source's key for it.
    pub lock: u64,
    /// The `Awaited::address` that it has in the holder's process.
    pub address: u64,
}

/// Which stacks are wanted of a thread that wakes a sleeper.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
pub enum Stacks {
    /// None, and it has not let go: it sends a signal, say.
    NoRelease,
    None,
    /// Where it is, to show who wakes a wait that may be no lock.
    ForNaming,
    /// Where it is, with the kernel's frames.
    InKernel,
    /// Where it was during the hold.
    Inside,
}

/// One contended hold, as it ends.
#[repr(C)]
pub struct Ended {
    pub release: Release,
    /// The image of the thread that is woken.
    pub waiters: Image,
    /// Its start, and its end.
    pub from: u64,
    pub until: u64,
    /// The waiting in it, summed over the waiters.
    pub waiting_ns: u64,
    /// The share of it that the holder spent off its CPU.
    pub away: u64,
}

/// A release wakes the sleeper of `wait`. `None` if no hold was known of.
#[inline(always)]
pub fn end_hold(
    process: &Process,
    counts: &mut SleepCounts,
    release: &Release,
    wait: &mut Wait,
    now: u64,
) -> Option<Ended> {
    let is_many = counts.is_many != 0;
    let mut lock = super::lock(counts);
    let queue = lock.queue();
    wait.wake::<Instructions>(queue, State::Released, now)
        .then_some(())?;
    queue.hold.released_at = now;
    let before = queue.hold.waited_before_ns;
    let held_since = bpf::swap(&mut queue.hold.since, 0);
    let from = if is_many { wait.since } else { held_since };
    ((from != 0) & (from < now)).then_some(())?;
    let waiting_ns = if is_many {
        now - from
    } else {
        queue.waiters.since(before, now, now - from)
    };
    Some(Ended {
        release: *release,
        waiters: process.image,
        from: bpf::opaque(from as usize) as u64,
        until: now,
        waiting_ns: bpf::opaque(waiting_ns as usize) as u64,
        away: 0,
    })
}

/// The current thread was the holder. `process` is the sleeper's.
#[inline(always)]
pub fn by_thread(process: &mut Process, counts: &mut SleepCounts, hold: &mut Ended) -> Option<()> {
    let task = Task::current();
    let own = processes::watched(task.pid())
        .filter(|own| own.flags & ANNOUNCED != 0 && !task.is_exiting());
    let Some(own) = own else {
        count_hold(counts, hold);
        return blame::unwatched_holder(process, hold);
    };
    let holder = (own.traced_since != 0).then(|| threads::current(own, task.tid()));
    let holder = holder.flatten().filter(|holder| holder.off_since == 0);
    let mut placed = 0;
    if let Some(holder) = holder {
        bpf::add(&mut counts.releasers_seen, 1);
        if holder.on_since > hold.from {
            charge_absences(counts, hold, &mut holder.absences, own.traced_since);
        }
        if hold.release.stacks == Stacks::Inside {
            placed = blame::inside(own, holder, hold);
        }
    }
    count_hold(counts, hold);
    blame::at_unlock(own, hold, bpf::opaque(placed as usize) as u64)
}

global! {
    /// Counts the holder's absences that fell in the hold, and leaves their share in it. None is known from
    /// before `known_since`.
    charge_holders_absences = pub fn charge_absences(counts: &mut SleepCounts, hold: &mut Ended, holder: &mut Absences; known_since) {
        // A thread does not hold a lock while it sleeps on it.
        let from = (hold.from.max(holder.end_of_wait_for(hold.release.address))).min(hold.until - 1);
        hold.waiting_ns = part(hold.waiting_ns, share(hold.until - from, hold.until - hold.from));
        hold.from = from;
        let stretch = holder.stretch(bpf::opaque(from.max(known_since) as usize) as u64, hold.until);
        bpf::repeat(2 * KEPT, |index| {
            let absence = holder.latest.get(index)?;
            if absence.until > hold.from {
                let share = stretch.share_of(index, absence).min(WHOLE - hold.away);
                charge(counts, hold, absence.cause as u32, share);
            }
            Some(())
        });
        0
    }
}

/// Counts one absence, which took this share of the hold.
#[inline(always)]
pub fn charge(counts: &mut SleepCounts, hold: &mut Ended, cause: u32, share: u64) {
    if share != 0 {
        hold.away += share;
        let (away_ns, caused_ns) = (
            part(hold.until - hold.from, share),
            part(hold.waiting_ns, share),
        );
        counts::count_switch(&mut counts.releasers, cause);
        counts::count_absence(&mut counts.releasers, cause, away_ns, caused_ns);
    }
}

#[inline(never)]
pub fn count_hold(counts: &mut SleepCounts, hold: &Ended) {
    let (holds, length) = (&mut counts.holds, hold.until - hold.from);
    let running = WHOLE.saturating_sub(hold.away);
    bpf::add(&mut counts.explained_ns, hold.waiting_ns);
    bpf::add(&mut holds.count, 1);
    bpf::add(&mut holds.running_ns, part(length, running));
    if length >= LONG_HOLD_NS {
        bpf::add(&mut holds.long_count, 1);
        bpf::add(&mut holds.standstills, (length >= STANDSTILL_NS).into());
        bpf::add(&mut holds.long_ns, length);
        bpf::add(&mut holds.long_waiting_ns, hold.waiting_ns);
        bpf::add(
            &mut holds.long_waiting_running_ns,
            part(hold.waiting_ns, running),
        );
    }
}
