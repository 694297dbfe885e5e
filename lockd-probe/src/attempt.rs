//! The fast path: all the look-ups happen before the lock is tried, so that the mark follows the
//! atomic instruction at once and the critical section grows by as little as it can.

use std::marker::PhantomData;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, compiler_fence};

use lockd_common::arena::mark;

use crate::arena::{Arena, add};
use crate::class::Class;
use crate::held::Held;
use crate::local::{self, Counters};
use crate::{record, start};

/// Stand-ins that nothing reads, so that what cannot be recorded needs no branch of its own.
static NO_SLOT: AtomicU64 = AtomicU64::new(0);
// SAFETY: zeros are a valid tally.
static NO_TALLY: Counters = unsafe { std::mem::zeroed() };

/// A thread is about to try a lock. If the try fails and the thread does not wait, drop this.
#[must_use]
#[derive(Debug)]
pub struct Attempt {
    pub(crate) tally: &'static Counters,
    pub(crate) slot: &'static AtomicU64,
    pub(crate) mark: u64,
    this_thread: PhantomData<*const ()>,
}

impl Attempt {
    /// Prepares to record an acquisition of the lock at `address`, for a lock without a
    /// [`Tag`](crate::Tag).
    #[inline(always)]
    pub fn new(class: Class, address: usize) -> Self {
        match Self::if_ready(class, address) {
            Some(attempt) => attempt,
            None => Self::prepare(class, address).in_registers(),
        }
    }

    /// The common case: the thread has used this class before, and its first slot is free.
    #[inline(always)]
    pub(crate) fn if_ready(class: Class, address: usize) -> Option<Self> {
        local::with(|local| {
            let tally = known_tally(local, class)?;
            // SAFETY: a thread gets its record before its table of tallies.
            let slot = &unsafe { local.record.get().unwrap_unchecked() }.live.held[0];
            (slot.load(Relaxed) == 0).then(|| Self::from_parts(tally, slot, class, address))
        })
    }

    #[cold]
    #[inline(never)]
    fn prepare(class: Class, address: usize) -> Self {
        let tally = local::with(|local| known_tally(local, class)).or_else(|| {
            start::keep_constructor();
            local::exclusively(|local| {
                (class != Class::NONE).then(|| record::tally_for(local, class))?
            })
        });
        let record = local::with(|local| local.record.get());
        let slot = tally
            .and(record)
            .and_then(|record| record.live.held.iter().find(|slot| slot.load(Relaxed) == 0));
        if slot.is_none()
            && let Some(header) = Arena::existing().map(Arena::header)
        {
            let dropped = if tally.is_some() {
                &header.dropped_nested
            } else {
                &header.dropped_unrecorded
            };
            dropped.fetch_add(1, Relaxed);
        }
        Self::from_parts(
            tally.unwrap_or(&NO_TALLY),
            slot.unwrap_or(&NO_SLOT),
            class,
            address,
        )
    }

    #[inline(always)]
    fn from_parts(
        tally: &'static Counters,
        slot: &'static AtomicU64,
        class: Class,
        address: usize,
    ) -> Self {
        Self {
            tally,
            slot,
            mark: mark(address as u64, class.0),
            this_thread: PhantomData,
        }
    }

    /// Copies a cold call's result field by field, so that the hot path does not share its stack slot.
    #[inline(always)]
    pub(crate) fn in_registers(self) -> Self {
        Self {
            tally: self.tally,
            slot: self.slot,
            mark: self.mark,
            this_thread: PhantomData,
        }
    }

    /// The first try took the lock.
    #[inline(always)]
    pub fn acquired(self) -> Held {
        self.mark_held();
        self.count()
    }

    #[inline(always)]
    pub(crate) fn mark_held(&self) {
        self.slot.store(self.mark, Relaxed);
        // Pairs with the kernel, which reads the mark on this CPU: it must precede the section.
        compiler_fence(SeqCst);
    }

    #[inline(always)]
    pub(crate) fn count(&self) -> Held {
        if add(&self.tally.acquisitions, 1) == self.tally.next_sample.load(Relaxed) {
            return Held::sampled(self.tally, self.slot);
        }
        Held::plain(self.slot)
    }

    pub(crate) fn is_recorded(&self) -> bool {
        !std::ptr::eq(self.tally, &NO_TALLY)
    }
}

#[inline(always)]
fn known_tally(local: &local::Local, class: Class) -> Option<&'static Counters> {
    let entry = local.tallies.get().get(usize::from(class.0))?;
    // SAFETY: an entry is null or a cell, and cells are never freed.
    unsafe { entry.load(Relaxed).as_ref() }
}
