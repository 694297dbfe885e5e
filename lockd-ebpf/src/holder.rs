//! Hook in: a switch of a thread that holds locks. Data out: preemptions, time off a CPU, the
//! waiting that this caused, and the stalls that waiters measure their wasted spin against.

use aya_ebpf::bindings::BPF_NOEXIST;
use lockd_common::arena::{HELD_SLOTS, address_of, class_of};
use lockd_common::maps::{HolderCounts, LockId, LockKey, Loss, Process, Thread, Waiters};

use crate::maps::{self, STALLS};
use crate::{bpf, waiter};

/// When one lock's holders were off their CPUs: now, and the time before.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Stall {
    /// More than one for a lock that readers share.
    holders_away: u64,
    /// The start of the current stall, or zero.
    since: u64,
    last_start: u64,
    last_end: u64,
    /// Nonzero if the latest stall's holder sent its stack, so that its timeline is wanted.
    pub sampled: u64,
    pub waiters: Waiters,
    /// Their total at the start of the current stall.
    waited_before_ns: u64,
    /// What it grew by during the last.
    last_caused_ns: u64,
}

impl Stall {
    #[inline(always)]
    pub fn of<'a>(process: &Process, address: u64) -> Option<&'a mut Self> {
        maps::borrow(STALLS.get_ptr_mut(LockKey {
            image: process.image,
            lock: address,
        }))
    }

    #[inline(always)]
    pub fn made_if_need_be<'a>(process: &Process, address: u64) -> Option<&'a mut Self> {
        Self::of(process, address).or_else(|| {
            let _ = STALLS.insert(
                LockKey {
                    image: process.image,
                    lock: address,
                },
                maps::blank::<Self>()?,
                BPF_NOEXIST.into(),
            );
            Self::of(process, address)
        })
    }

    /// For how much of the time from `start` to `end` a holder was off its CPU.
    #[inline(always)]
    pub fn overlap(&self, start: u64, end: u64) -> u64 {
        let current = if self.since == 0 {
            0
        } else {
            end.saturating_sub(start.max(self.since))
        };
        let last = end
            .min(self.last_end)
            .saturating_sub(start.max(self.last_start));
        // A stall that ends on another CPU just now is both.
        (current + last).min(end - start)
    }
}

/// Adds the marks of one record to those that the thread takes off its CPU.
#[inline(never)]
pub fn remember(thread: &mut Thread, held: &[u64; HELD_SLOTS], arena: usize) {
    if held.iter().fold(0, |any, mark| any | mark) == 0 {
        return;
    }
    bpf::repeat(HELD_SLOTS, |slot| {
        let (mark, count) = (*held.get(slot)?, bpf::opaque(thread.held_count as usize));
        if mark == 0 {
            return Some(());
        }
        if count < HELD_SLOTS {
            thread.held[count] = mark;
            thread.held_arenas[count] = arena as u8;
            thread.held_count += 1;
        } else {
            maps::lose(Loss::Nested);
        }
        Some(())
    });
}

#[inline(never)]
pub fn switch_out(process: &mut Process, thread: &Thread) {
    bpf::repeat(thread.held_count.min(HELD_SLOTS as u64) as usize, |slot| {
        let (lock, mark) = held_lock(thread, slot)?;
        if let Some(counts) = maps::counts(process, lock) {
            count_switch(&mut counts.holders, thread.cause);
        }
        if let Some(stall) = Stall::made_if_need_be(process, address_of(mark))
            && bpf::add(&mut stall.holders_away, 1) == 0
        {
            (stall.since, stall.sampled) = (thread.off_since, thread.sampled);
            stall.waited_before_ns = waiter::total(&stall.waiters, thread.off_since);
        }
        Some(())
    });
}

#[inline(never)]
pub fn switch_in(process: &mut Process, thread: &Thread, away: u64) {
    bpf::repeat(thread.held_count.min(HELD_SLOTS as u64) as usize, |slot| {
        let (lock, mark) = held_lock(thread, slot)?;
        let mut caused = 0;
        // It is zero if the entry was evicted and made again.
        let stall = Stall::of(process, address_of(mark)).filter(|stall| stall.holders_away != 0);
        if stall.is_none() {
            maps::lose(Loss::Stalls);
        }
        if let Some(stall) = stall
            && bpf::add(&mut stall.holders_away, u64::MAX) == 1
        {
            stall.last_start = if stall.since == 0 {
                thread.off_since
            } else {
                stall.since
            };
            stall.last_end = thread.on_since;
            stall.since = 0;
            caused = waiter::since(
                &stall.waiters,
                stall.waited_before_ns,
                thread.on_since,
                stall.last_end.saturating_sub(stall.last_start),
            );
            stall.last_caused_ns = caused;
        }
        if let Some(counts) = maps::counts(process, lock) {
            count_absence(&mut counts.holders, thread.cause, away, caused);
        }
        Some(())
    });
}

/// The waiting that a holder which has just come back has caused. Of readers that were away
/// together, the last to come back is charged.
#[inline(always)]
pub fn waiting_caused(process: &Process, mark: u64, thread: &Thread) -> u64 {
    Stall::of(process, address_of(mark))
        .filter(|stall| stall.last_end == thread.on_since)
        .map_or(0, |stall| stall.last_caused_ns)
}

#[inline(always)]
pub fn held_lock(thread: &Thread, slot: usize) -> Option<(LockId, u64)> {
    let mark = *thread.held.get(slot)?;
    Some((
        LockId::new(usize::from(*thread.held_arenas.get(slot)?), class_of(mark)),
        mark,
    ))
}

#[inline(always)]
pub fn count_switch(counts: &mut HolderCounts, cause: u32) {
    counts
        .switches
        .get_mut(bpf::opaque(cause as usize))
        .map(|switches| bpf::add(switches, 1));
}

#[inline(always)]
pub fn count_absence(counts: &mut HolderCounts, cause: u32, away_ns: u64, caused_ns: u64) {
    let cause = bpf::opaque(cause as usize);
    if cause < counts.offcpu_ns.len() {
        bpf::add(&mut counts.offcpu_ns[cause], away_ns);
        bpf::add(&mut counts.waiting_caused_ns[cause], caused_ns);
    }
}
