//! A lock that is held, and its release.

use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, compiler_fence};

use lockd_common::arena::{address_of, mark};

use crate::local::{self, Counters};
use crate::{sample, sites};

/// Set in a [`Held`] whose release must also end a timed hold or report a long wait.
const FLAG: usize = 1;

/// This thread has a lock marked as held. Keep it in the guard, or drop it and call
/// [`Held::find`] later.
#[must_use]
#[derive(Debug)]
pub struct Held(NonNull<AtomicU64>);

// SAFETY: a shared reference allows nothing. It is not `Send`: the slot is this thread's.
unsafe impl Sync for Held {}

impl Held {
    #[inline(always)]
    pub(crate) fn plain(slot: &'static AtomicU64) -> Self {
        Self(slot.into())
    }

    pub(crate) fn flagged(slot: &'static AtomicU64) -> Self {
        local::with(|local| {
            if let Some(index) = local.index_of(slot) {
                local.flagged.set(local.flagged.get() | 1 << index);
            }
        });
        Self(NonNull::from(slot).map_addr(|address| address | FLAG))
    }

    /// A hold that is timed.
    #[cold]
    #[inline(never)]
    pub(crate) fn sampled(counters: &'static Counters, slot: &'static AtomicU64) -> Self {
        let held = Self::flagged(slot);
        sample::begin(counters, slot);
        held
    }

    /// Finds this thread's hold on the lock at `address`, for a lock without guards.
    #[inline(always)]
    pub fn find(address: usize) -> Option<Self> {
        let wanted = address_of(mark(address as u64, 0));
        local::with(|local| {
            let held = &local.record.get()?.live.held;
            let index = held
                .iter()
                .position(|slot| address_of(slot.load(Relaxed)) == wanted)?;
            let flag = usize::from(local.flagged.get() >> index) & FLAG;
            Some(Self(
                NonNull::from(&held[index]).map_addr(|address| address | flag),
            ))
        })
    }

    /// Clears the mark and calls `unlock`. Any report to the kernel comes after that, outside the
    /// critical section.
    #[inline(always)]
    pub fn release<T>(self, unlock: impl FnOnce() -> T) -> T {
        let flagged = !self.is_plain();
        if flagged {
            self.release_flagged();
        } else {
            // SAFETY: without the flag it is the address of a static slot.
            unmark(unsafe { self.0.as_ref() });
        }
        let result = unlock();
        if flagged {
            sites::report_if_due();
        }
        result
    }

    /// Whether [`release`](Self::release) has only the mark to clear, and so makes no call of its own.
    #[inline(always)]
    pub fn is_plain(&self) -> bool {
        self.0.addr().get() & FLAG == 0
    }

    #[cold]
    #[inline(never)]
    fn release_flagged(self) {
        // SAFETY: without the flag it is the address of a static slot.
        let slot = unsafe { &*self.0.as_ptr().map_addr(|address| address & !FLAG) };
        local::with(|local| {
            if let Some(index) = local.index_of(slot) {
                local.flagged.set(local.flagged.get() & !(1 << index));
                if let Some(sample) = local.samples[index].take() {
                    sample::end(sample);
                }
            }
        });
        unmark(slot);
    }
}

#[inline(always)]
fn unmark(slot: &AtomicU64) {
    // The kernel reads the mark on this CPU, so the store must follow the critical section.
    compiler_fence(SeqCst);
    slot.store(0, Relaxed);
}
