//! The fast path.
//!
//! All look-ups happen before the lock is tried. The thread can then mark the lock as held right
//! after the atomic instruction, and the critical section grows as little as possible.

use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, compiler_fence};

use lockd_common::arena::mark;

use crate::arena::{Arena, add};
use crate::class::Class;
use crate::held::Held;
use crate::local::{self, Counters};
use crate::{record, start};

/// An acquisition that cannot be recorded writes to these dummies, so the fast path needs no
/// branch for it. lockd never reads them.
static NO_SLOT: AtomicU64 = AtomicU64::new(0);
// SAFETY: zeros are valid counters.
static NO_COUNTERS: Counters = unsafe { std::mem::zeroed() };

/// A thread is about to try a lock. If the try fails and the thread does not wait, drop this.
#[must_use]
#[derive(Debug)]
pub struct Attempt {
    pub(crate) counters: &'static Counters,
    pub(crate) slot: &'static AtomicU64,
    pub(crate) mark: u64,
    this_thread: PhantomData<*const ()>,
}

/// The recorder's state for the thread that got this. In a shared library, finding that takes a call,
/// which a caller can save by keeping this in a cheaper thread-local of its own.
#[derive(Clone, Copy, Debug)]
#[repr(transparent)]
pub struct ThisThread(NonNull<local::Local>);

impl ThisThread {
    /// The current thread's.
    #[inline(always)]
    pub fn get() -> Self {
        Self(local::with(|local| NonNull::from(local)))
    }

    /// [`Attempt::new`], where that takes no call: the thread has used the class before, and holds no
    /// lock that it took first.
    #[inline(always)]
    pub fn attempt(self, class: Class, address: usize) -> Option<Attempt> {
        // SAFETY: it lives as long as its thread, which this cannot leave.
        let local = unsafe { self.0.as_ref() };
        let counters = known_counters(local, class)?;
        // SAFETY: a thread gets its record before its table of counters.
        let slot = &unsafe { local.record.get().unwrap_unchecked() }.live.held[0];
        (slot.load(Relaxed) == 0).then(|| Attempt::from_parts(counters, slot, class, address))
    }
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
        ThisThread::get().attempt(class, address)
    }

    #[cold]
    #[inline(never)]
    fn prepare(class: Class, address: usize) -> Self {
        let counters = counters_of(class);
        let record = local::with(|local| local.record.get());
        let slot = counters
            .and(record)
            .and_then(|record| record.live.held.iter().find(|slot| slot.load(Relaxed) == 0));
        if slot.is_none()
            && let Some(header) = Arena::existing().map(Arena::header)
        {
            let dropped = if counters.is_some() {
                &header.dropped_nested
            } else {
                &header.dropped_unrecorded
            };
            dropped.fetch_add(1, Relaxed);
        }
        Self::from_parts(
            counters.unwrap_or(&NO_COUNTERS),
            slot.unwrap_or(&NO_SLOT),
            class,
            address,
        )
    }

    #[inline(always)]
    fn from_parts(
        counters: &'static Counters,
        slot: &'static AtomicU64,
        class: Class,
        address: usize,
    ) -> Self {
        Self {
            counters,
            slot,
            mark: mark(address as u64, class.0),
            this_thread: PhantomData,
        }
    }

    /// Copies a cold call's result field by field. Otherwise the hot path would build its own
    /// result in the same stack slot, and not in registers.
    #[inline(always)]
    pub(crate) fn in_registers(self) -> Self {
        Self {
            counters: self.counters,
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

    /// The same, where that takes no call. If the hold is one to time, it records nothing.
    #[inline(always)]
    pub fn acquired_unless_sampled(self) -> Option<Held> {
        let count = self.counters.acquisitions.load(Relaxed).wrapping_add(1);
        (count != self.counters.next_sample.load(Relaxed)).then(|| {
            self.mark_held();
            self.counters.acquisitions.store(count, Relaxed);
            Held::plain(self.slot)
        })
    }

    #[inline(always)]
    pub(crate) fn mark_held(&self) {
        self.slot.store(self.mark, Relaxed);
        // The kernel reads the mark on this CPU, so the store must precede the critical section.
        compiler_fence(SeqCst);
    }

    #[inline(always)]
    pub(crate) fn count(&self) -> Held {
        if add(&self.counters.acquisitions, 1) == self.counters.next_sample.load(Relaxed) {
            return Held::sampled(self.counters, self.slot);
        }
        Held::plain(self.slot)
    }

    pub(crate) fn is_recorded(&self) -> bool {
        !std::ptr::eq(self.counters, &NO_COUNTERS)
    }
}

/// This thread's, made if need be.
#[inline(always)]
pub fn counters_of(class: Class) -> Option<&'static Counters> {
    #[cold]
    #[inline(never)]
    fn make(class: Class) -> Option<&'static Counters> {
        start::keep_constructor();
        local::exclusively(|local| {
            (class != Class::NONE).then(|| record::counters_for(local, class))?
        })
    }
    local::with(|local| known_counters(local, class)).or_else(|| make(class))
}

#[inline(always)]
fn known_counters(local: &local::Local, class: Class) -> Option<&'static Counters> {
    let entry = local.counters.get().get(usize::from(class.0))?;
    // SAFETY: an entry is null or a cell, and cells are never freed.
    unsafe { entry.load(Relaxed).as_ref() }
}
