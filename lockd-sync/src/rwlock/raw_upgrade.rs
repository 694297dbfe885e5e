//! Presents an instrumented algorithm's upgradable side to `lock_api`.
//!
//! An upgradable read is recorded as a read, and an upgrade as its end and a write. The read ends first,
//! or the thread would seem to wait for itself.

use std::time::{Duration, Instant};

use lock_api::{
    RawRwLockUpgrade, RawRwLockUpgradeDowngrade, RawRwLockUpgradeFair, RawRwLockUpgradeTimed,
};

use super::raw::{kind, lock, lock_until, traded, try_lock};
use super::{Access, Upgradable, Upgrade, Write};
use crate::probe::{Hold, Probed};
use crate::wait::Limit;

impl<A: Upgrade> Probed<A> {
    /// # Safety
    ///
    /// `hold` is this lock's upgradable read.
    unsafe fn upgrade_within<'a>(
        &'a self,
        hold: Hold<()>,
        limit: impl FnOnce() -> Limit<'a>,
    ) -> Result<Hold<()>, Hold<()>> {
        hold.release(drop);
        let upgraded = self.acquire(
            (kind::<Write, A>(), A::IDLING),
            // SAFETY: by the caller's promise.
            |lock| unsafe { lock.try_upgrade() }.then_some(()).ok_or(()),
            A::handoff,
            limit,
            // SAFETY: by the caller's promise.
            |lock, (), waiter| unsafe { lock.wait_to_upgrade(waiter) },
        );
        upgraded.ok_or_else(|| traded::<Upgradable, A>(self, ()))
    }
}

// SAFETY: `Upgrade` makes the same promises.
unsafe impl<A: Upgrade> RawRwLockUpgrade for Probed<A> {
    type UpgradableGuard = Hold<()>;

    #[inline]
    fn lock_upgradable(&self) -> Hold<()> {
        lock::<Upgradable, A>(self)
    }

    #[inline]
    fn try_lock_upgradable(&self) -> Option<Hold<()>> {
        try_lock::<Upgradable, A>(self)
    }

    #[inline]
    unsafe fn unlock_upgradable(&self, hold: Hold<()>) {
        // SAFETY: the caller got `hold` from this lock.
        hold.release(|()| unsafe { Access::<Upgradable>::unlock(&self.algorithm, ()) });
    }

    unsafe fn upgrade(&self, hold: Hold<()>) -> Hold<()> {
        // SAFETY: the caller's promise is the same.
        Hold::certain(unsafe { self.upgrade_within(hold, || Limit::None) }.ok())
    }

    unsafe fn try_upgrade(&self, hold: Hold<()>) -> Result<Hold<()>, Hold<()>> {
        // SAFETY: the caller's promise is the same.
        if !unsafe { self.algorithm.try_upgrade() } {
            return Err(hold);
        }
        hold.release(drop);
        Ok(traded::<Write, A>(self, ()))
    }
}

// SAFETY: as above. The next upgradable reader keeps its place by itself.
unsafe impl<A: Upgrade> RawRwLockUpgradeFair for Probed<A> {
    unsafe fn unlock_upgradable_fair(&self, hold: Hold<()>) {
        // SAFETY: the caller's promise is the same.
        unsafe { self.unlock_upgradable(hold) }
    }
}

// SAFETY: as above.
unsafe impl<A: Upgrade> RawRwLockUpgradeDowngrade for Probed<A> {
    unsafe fn downgrade_upgradable(&self, hold: Hold<()>) -> Hold<()> {
        // SAFETY: the caller's promise is the same.
        unsafe { self.algorithm.give_up_upgrade() };
        hold
    }

    unsafe fn downgrade_to_upgradable(&self, hold: Hold<()>) -> Hold<()> {
        // SAFETY: the caller's promise is the same.
        hold.release(|()| unsafe { self.algorithm.downgrade_to_upgradable() });
        traded::<Upgradable, A>(self, ())
    }
}

// SAFETY: as above.
unsafe impl<A: Upgrade> RawRwLockUpgradeTimed for Probed<A> {
    fn try_lock_upgradable_for(&self, timeout: Duration) -> Option<Hold<()>> {
        lock_until::<Upgradable, A>(self, || Instant::now().checked_add(timeout))
    }

    fn try_lock_upgradable_until(&self, deadline: Instant) -> Option<Hold<()>> {
        lock_until::<Upgradable, A>(self, || Some(deadline))
    }

    unsafe fn try_upgrade_for(
        &self,
        hold: Hold<()>,
        timeout: Duration,
    ) -> Result<Hold<()>, Hold<()>> {
        // SAFETY: the caller's promise is the same.
        unsafe { self.upgrade_within(hold, || Limit::after(timeout)) }
    }

    unsafe fn try_upgrade_until(
        &self,
        hold: Hold<()>,
        deadline: Instant,
    ) -> Result<Hold<()>, Hold<()>> {
        // SAFETY: the caller's promise is the same.
        unsafe { self.upgrade_within(hold, || Limit::Until(deadline)) }
    }
}
