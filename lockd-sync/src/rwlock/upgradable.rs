//! The upgradable reader of the sleeping lock: the one that may become the writer without leaving.
//!
//! It upgrades without the gate, since a writer may hold that while it waits for the readers. It stays
//! counted as a reader, and so keeps that writer waiting.

use std::sync::atomic::Ordering::{Acquire, Relaxed};

use super::sleeping::{READER, UPGRADABLE, UPGRADED, UPGRADING};
use super::{Access, Sleeping, TimedAccess, Upgradable, Upgrade};
use crate::Algorithm;
use crate::mutex::Adaptive;
use crate::wait::{GaveUp, Waiter};

impl Sleeping {
    fn wait_at_head_of_line(&self, waiter: &mut Waiter<'_>) -> Result<(), GaveUp> {
        // Not at the gate, where it would hold up readers.
        while self.join(UPGRADABLE, waiter)?.is_none() {
            self.wait_while(waiter, |state| state & UPGRADABLE != 0)?;
        }
        Ok(())
    }
}

impl Access<Upgradable> for Sleeping {
    const KIND: &'static str = <Self as Access<super::Read>>::KIND;
    type Token = ();
    type Place = ();

    #[inline]
    fn try_lock(&self) -> Option<()> {
        if self.line.is_locked() {
            None
        } else {
            self.try_join(UPGRADABLE)
        }
    }

    #[inline]
    fn arrive(&self) -> Result<(), ()> {
        Access::<Upgradable>::try_lock(self).ok_or(())
    }

    unsafe fn wait(&self, (): (), waiter: &mut Waiter<'_>) -> Result<(), GaveUp> {
        Self::pass(&self.line, waiter)?;
        let outcome = self.wait_at_head_of_line(waiter);
        // SAFETY: passed above.
        unsafe { self.line.unlock(()) };
        outcome
    }

    #[inline]
    unsafe fn unlock(&self, (): ()) {
        self.give_back(READER | UPGRADABLE);
    }
}

// SAFETY: one that gives up was not counted, and leaves both mutexes.
unsafe impl TimedAccess<Upgradable> for Sleeping {}

// SAFETY: `UPGRADED` is set only while this reader is the one that is counted, and no reader comes in
// while it is set. A writer waits for the count to be zero.
unsafe impl Upgrade for Sleeping {
    #[inline]
    unsafe fn try_upgrade(&self) -> bool {
        let upgrade = |state| (state / READER == 1).then_some(state | UPGRADING | UPGRADED);
        self.state.fetch_update(Acquire, Relaxed, upgrade).is_ok()
    }

    unsafe fn wait_to_upgrade(&self, waiter: &mut Waiter<'_>) -> Result<(), GaveUp> {
        self.state.fetch_or(UPGRADING, Relaxed);
        // SAFETY: the caller's promise is the same. A recursive reader may have come in first.
        while !unsafe { self.try_upgrade() } {
            (self.wait_while(waiter, |state| state / READER > 1))
                .inspect_err(|GaveUp| self.give_back(UPGRADING))?;
        }
        Ok(())
    }

    unsafe fn give_up_upgrade(&self) {
        self.give_back(UPGRADABLE);
    }

    unsafe fn downgrade_to_upgradable(&self) {
        // SAFETY: the caller is the writer.
        unsafe { self.stop_writing(Some(UPGRADABLE), Adaptive::unlock) }
    }
}
