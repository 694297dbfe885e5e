//! A switch of a thread that holds locks: preemptions, time off a CPU, and the waiting that it caused.

use lockd_common::arena::{HELD_SLOTS, address_of, class_of};
use lockd_common::losses::Loss;
use lockd_common::process::Process;
use lockd_common::samples::{Involved, Moment, Sample};
use lockd_common::sources::instrumented::{ClassId, ID, STALL_EVICTED, ThreadState};
use lockd_common::thread::Thread;

use super::maps;
use super::stall::Stall;
use crate::kernel::bpf;
use crate::kernel::maps::lose;
use crate::sample;
use crate::state::counts;

/// Adds the marks of one record to those that the thread takes off its CPU.
#[inline(never)]
pub fn remember(thread: &mut ThreadState, held: &[u64; HELD_SLOTS], arena: usize) {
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
            lose(Loss::NESTED);
        }
        Some(())
    });
}

#[inline(never)]
pub fn switch_out(process: &Process, thread: &Thread) {
    bpf::repeat(held_count(thread), |slot| {
        let (lock, mark) = held_lock(thread, slot)?;
        if let Some(totals) = maps::counts(process, lock) {
            counts::count_switch(&mut totals.holders, thread.cause);
        }
        if let Some(stall) = Stall::made_if_need_be(process, address_of(mark))
            && bpf::add(&mut stall.holders_away, 1) == 0
        {
            stall.since = thread.off_since;
            stall.waited_before_ns = stall.waiters.total(thread.off_since);
        }
        Some(())
    });
}

#[inline(never)]
pub fn switch_in(process: &Process, thread: &Thread, away: u64) {
    bpf::repeat(held_count(thread), |slot| {
        let (lock, mark) = held_lock(thread, slot)?;
        let mut caused = 0;
        // It is zero if the entry was evicted and made again.
        let stall = Stall::of(process, address_of(mark)).filter(|stall| stall.holders_away != 0);
        if stall.is_none() {
            lose(STALL_EVICTED);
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
            caused = stall.waiters.since(
                stall.waited_before_ns,
                thread.on_since,
                stall.last_end.saturating_sub(stall.last_start),
            );
            stall.last_caused_ns = caused;
        }
        if let Some(totals) = maps::counts(process, lock) {
            counts::count_absence(&mut totals.holders, thread.cause, away, caused);
        }
        Some(())
    });
}

/// The waiting that a holder which has just come back has caused. Of readers that were away
/// together, the last to come back is charged.
#[inline(always)]
fn waiting_caused(process: &Process, mark: u64, thread: &Thread) -> u64 {
    Stall::of(process, address_of(mark))
        .filter(|stall| stall.last_end == thread.on_since)
        .map_or(0, |stall| stall.last_caused_ns)
}

#[inline(always)]
fn held_lock(thread: &Thread, slot: usize) -> Option<(ClassId, u64)> {
    let thread = &thread.sources.instrumented;
    let mark = *thread.held.get(slot)?;
    Some((
        ClassId::new(usize::from(*thread.held_arenas.get(slot)?), class_of(mark)),
        mark,
    ))
}

#[inline(always)]
fn held_count(thread: &Thread) -> usize {
    thread
        .sources
        .instrumented
        .held_count
        .min(HELD_SLOTS as u64) as usize
}

#[inline(never)]
pub fn describe(process: &Process, thread: &Thread, sample: &mut Sample) {
    bpf::repeat(held_count(thread), |slot| {
        let (class, mark) = held_lock(thread, slot)?;
        let waiting = if sample.header.kind == Moment::Resumed as u32 {
            waiting_caused(process, mark, thread)
        } else {
            0
        };
        let held = Involved {
            source: ID,
            held: 1,
            lock: class.0.into(),
            address: address_of(mark),
            waiting,
        };
        sample::involve(sample, held)
    });
}
