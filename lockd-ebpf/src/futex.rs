//! Hook in: switches of the threads of selected processes. Data out: sleeps by futex, and what
//! happens to the holder while others sleep.
//!
//! No system call is probed: a thread that falls asleep still has its arguments in its registers.
//! One sleep outlasts several holders, so the holder is looked for at both ends: by a waiter as it
//! falls asleep, and by every thread as it leaves its CPU.

use aya_ebpf::bindings::BPF_NOEXIST;
use lockd_common::buckets::bucket_of;
use lockd_common::futex::{Call, Futex, FutexCounts, NAMING_SAMPLES, Shape, owner_in};
use lockd_common::maps::{CONTENDED, Contended, LockKey, Loss, OWNED, Owned, Process, Thread};

use crate::maps::{self, EVICTED, FUTEXES, setting};
use crate::task::{Registers, Task};
use crate::{bpf, holder, release, waiter};

/// A lock that no one has slept on for this long is no longer read at every switch.
const CONTENDED_FOR_NS: u64 = 10_000_000_000;

#[inline(always)]
pub fn counts<'a>(process: &Process, futex: u64) -> Option<&'a mut FutexCounts> {
    maps::borrow(FUTEXES.get_ptr_mut(LockKey {
        image: process.image,
        lock: futex,
    }))
}

/// The current thread is falling asleep. Returns whether its stack is needed to name a futex.
#[inline(never)]
pub fn sleep(process: &mut Process, thread: &mut Thread) -> bool {
    let Some(futex) = Futex::from_lock(slept_on()) else {
        return false;
    };
    let Some(counts) = counts_made_if_need_be(process, futex) else {
        return false;
    };
    if counts.sleeps != 0 && Registers::current().argument::<3>() == 0 {
        bpf::add(&mut counts.repeats, 1);
    }
    if futex.owner_word().is_some() {
        note_contended(process, futex, thread.off_since);
        find_absent_holder(process, futex, counts, thread.off_since);
    }
    join_sleepers(counts, thread, futex, thread.off_since) < NAMING_SAMPLES
}

/// The [`Futex`] that the current thread sleeps on, or zero.
#[inline(never)]
fn slept_on() -> u64 {
    let registers = Registers::current();
    if registers.call() != setting!(calls.futex) {
        return 0;
    }
    let call = Call {
        address: registers.argument::<0>(),
        operation: registers.argument::<1>() as u32,
        value: registers.argument::<2>() as u32,
        timed: registers.argument::<3>() != 0,
        stack: registers.stack_pointer(),
    };
    bpf::opaque(call.futex(bpf::user).map_or(0, |futex| futex.0) as usize) as u64
}

/// Returns how many sleeps began before this one.
#[inline(always)]
pub fn join_sleepers(counts: &mut FutexCounts, thread: &mut Thread, futex: Futex, now: u64) -> u64 {
    thread.futex = futex.0;
    waiter::leave(&mut counts.waiters, now);
    release::fall_asleep(counts, thread, now);
    bpf::add(&mut counts.begun, 1)
}

#[inline(always)]
pub fn counts_made_if_need_be<'a>(
    process: &mut Process,
    futex: Futex,
) -> Option<&'a mut FutexCounts> {
    let counts = counts(process, futex.0).or_else(|| create(process, futex));
    if counts.is_none() {
        maps::lose(Loss::Futexes);
    }
    counts
}

#[inline(always)]
fn create<'a>(process: &mut Process, futex: Futex) -> Option<&'a mut FutexCounts> {
    let in_use = process.futexes.saturating_sub(
        maps::borrow(EVICTED.get_ptr_mut(process.image)).map_or(0, |evicted| *evicted),
    );
    let mut share = u64::from(setting!(shares.futexes));
    if futex.shape() == Shape::Other {
        share /= 2;
    }
    let key = LockKey {
        image: process.image,
        lock: futex.0,
    };
    if in_use < share
        && FUTEXES
            .insert(key, maps::blank::<FutexCounts>()?, BPF_NOEXIST.into())
            .is_ok()
    {
        bpf::add(&mut process.futexes, 1);
    }
    counts(process, futex.0)
}

/// Puts the futex in the process's list, in place of the one that has been quiet for longest.
#[inline(never)]
fn note_contended(process: &mut Process, futex: Futex, now: u64) {
    let Some(chosen) = maps::borrow(maps::CHOICE.get_ptr_mut(0)) else {
        return;
    };
    *chosen = 0;
    bpf::repeat(CONTENDED, |index| {
        let Contended { futex: listed, at } = *process.contended.get(index)?;
        if listed == futex.0 || at < process.contended.get(bpf::opaque(*chosen as usize))?.at {
            *chosen = index as u64;
        }
        (listed != futex.0).then_some(())
    });
    let index = bpf::opaque(*chosen as usize);
    let Some(entry) = process.contended.get_mut(index) else {
        return;
    };
    let replaced = core::mem::replace(
        entry,
        Contended {
            futex: futex.0,
            at: now,
        },
    )
    .futex;
    if replaced != futex.0
        && counts(process, replaced)
            .is_some_and(|counts| counts.waiters.away != 0 && counts.owners_seen != 0)
    {
        maps::lose(Loss::Contended);
    }
}

#[inline(always)]
fn owner(futex: Futex) -> Option<u32> {
    bpf::user(futex.owner_word()?).map(owner_in)
}

/// If the holder is off its CPU already, its absence starts to count now.
#[inline(never)]
fn find_absent_holder(
    process: &Process,
    futex: Futex,
    counts: &mut FutexCounts,
    now: u64,
) -> Option<()> {
    let tid = owner(futex)?;
    let holder = maps::known_thread(process, tid)?;
    bpf::add(&mut counts.owners_seen, 1);
    // Read again: it may have released the lock and then left, between the two reads above.
    if holder.off_since == 0 || owner(futex)? != tid {
        return None;
    }
    let index = holder
        .owned
        .iter()
        .position(|owned| owned.futex == futex.0 || owned.futex == 0)?;
    let cause = holder.cause;
    let owned = holder
        .owned
        .get_mut(bpf::opaque(index))
        .filter(|owned| owned.futex == 0 || owned.since == 0)?;
    owned.futex = futex.0;
    begin_absence(owned, counts, cause, now);
    Some(())
}

#[inline(always)]
fn begin_absence(owned: &mut Owned, counts: &mut FutexCounts, cause: u32, now: u64) {
    (owned.since, owned.waited_ns) = (now, waiter::total(&counts.waiters, now));
    holder::count_switch(&mut counts.holders, cause);
}

/// Finds which of the contended locks the current thread holds.
#[inline(never)]
pub fn find_owned(process: &mut Process, thread: &mut Thread, tid: u32, now: u64) {
    if process.contended[0].at == 0 {
        return;
    }
    bpf::repeat(CONTENDED, |index| {
        // Entries are taken from the front.
        let Contended { futex, at } =
            *process.contended.get(index).filter(|entry| entry.at != 0)?;
        if futex != 0 && now.saturating_sub(at) > CONTENDED_FOR_NS {
            let slept_on = counts(process, futex).is_some_and(|counts| counts.waiters.away != 0);
            *process.contended.get_mut(index)? = if slept_on {
                Contended { futex, at: now }
            } else {
                Contended { futex: 0, at }
            };
        }
        if futex == 0 || owner(Futex(futex)) != Some(tid) {
            return Some(());
        }
        let Some(free) = thread.owned.iter().position(|owned| owned.futex == 0) else {
            maps::lose(Loss::Nested);
            return None;
        };
        let (cause, leaving) = (thread.cause, thread.off_since != 0);
        let owned = thread.owned.get_mut(bpf::opaque(free))?;
        (owned.futex, owned.since) = (futex, 0);
        if let Some(counts) =
            counts(process, futex).filter(|counts| leaving && counts.waiters.away != 0)
        {
            bpf::add(&mut counts.owners_seen, 1);
            begin_absence(owned, counts, cause, now);
        }
        Some(())
    });
}

/// The thread is back on a CPU. Leaves in each of its `owned` the waiting that its absence caused.
#[inline(never)]
pub fn switch_in(process: &Process, thread: &mut Thread, task: Task, away: u64) {
    if thread.futex != 0 {
        if let Some(counts) = counts(process, thread.futex) {
            waiter::come_back(&mut counts.waiters, thread.on_since);
            release::come_back(counts, thread, task);
            bpf::add(&mut counts.sleeps, 1);
            bpf::add(&mut counts.wait_ns, away);
            bpf::add(&mut counts.holders.waiting_on_quota_ns, thread.stopped_ns);
            counts
                .waits
                .get_mut(bpf::opaque(bucket(away)))
                .map(|bucket| bpf::add(bucket, 1));
        } else {
            maps::lose(Loss::Futexes);
        }
    }
    if thread.owned[0].futex == 0 {
        return;
    }
    bpf::repeat(OWNED, |index| {
        let (cause, now) = (thread.cause, thread.on_since);
        let owned = thread
            .owned
            .get_mut(index)
            .filter(|owned| owned.futex != 0)?;
        let before = core::mem::take(&mut owned.waited_ns);
        if let Some(counts) = counts(process, owned.futex).filter(|_| owned.since != 0) {
            let absence = now.saturating_sub(owned.since);
            owned.waited_ns = waiter::since(&counts.waiters, before, now, absence);
            holder::count_absence(&mut counts.holders, cause, absence, owned.waited_ns);
        }
        Some(())
    });
}

/// A call, so that the verifier's paths through the search join again.
#[inline(never)]
fn bucket(ns: u64) -> usize {
    bucket_of(ns)
}
