//! A lock-free compare-and-swap on two addresses, built from the one-word instruction.
//!
//! A [`Link`] points to an immutable version, which names the swap that installed it and the
//! values before and after. A swap installs a version in both links, then decides its outcome with
//! one compare-and-swap: that changes both values at once. A thread that meets an undecided swap
//! finishes it, so a descheduled thread holds nobody up.
//!
//! Versions and outcomes are all read and written `SeqCst`: each access pairs with every other,
//! which puts the swaps of different links in one order.

use std::ptr;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::seam::{AtomicPtr, AtomicU8, Pin};

const UNDECIDED: u8 = 0;
const SUCCEEDED: u8 = 1;
const FAILED: u8 = 2;

/// A pointer to a `T` that [`swap_both`] can change.
pub(super) struct Link<T>(AtomicPtr<Version<T>>);

/// One half of a swap: `link` goes from `old` to `new`.
pub(super) struct Change<T> {
    pub link: *const Link<T>,
    pub old: *const T,
    pub new: *const T,
}

struct Swap<T> {
    outcome: AtomicU8,
    changes: [Change<T>; 2],
}

struct Version<T> {
    /// `None` in a link's first version.
    swap: Option<Arc<Swap<T>>>,
    old: *const T,
    new: *const T,
}

impl<T> Version<T> {
    fn value(&self) -> *const T {
        match &self.swap {
            Some(swap) if swap.outcome.load(SeqCst) == SUCCEEDED => self.new,
            _ => self.old,
        }
    }
}

impl<T> Link<T> {
    pub(super) fn new(value: *const T) -> Self {
        let (swap, old, new) = (None, value, value);
        let first = Box::new(Version { swap, old, new });
        Self(AtomicPtr::new(Box::into_raw(first)))
    }

    pub(super) fn load(&self, _pin: &Pin) -> *const T {
        // SAFETY: a version is retired only after it was replaced, and we are pinned.
        unsafe { &*self.0.load(SeqCst) }.value()
    }
}

impl<T> Drop for Link<T> {
    fn drop(&mut self) {
        // SAFETY: the current version was never retired, and nobody else has the link.
        drop(unsafe { Box::from_raw(self.0.load(SeqCst)) });
    }
}

/// Makes both changes at one instant if both links hold their old values, and else neither.
///
/// No link may come first in one swap and second in another, or helping could go round in a circle.
///
/// # Safety
///
/// The two links differ, and `pin` protects them. Whatever holds a link is freed by [`retire`], or
/// when no swap is running.
pub(super) unsafe fn swap_both<T>(changes: [Change<T>; 2], pin: &Pin) -> bool {
    let outcome = AtomicU8::new(UNDECIDED);
    finish(&Arc::new(Swap { outcome, changes }), pin)
}

/// Frees a box that holds links, after two grace periods.
///
/// One is not enough, since a helper learns of links from a swap and may have pinned after they
/// were retired. The first period outlasts every swap that names them; the second, the helpers.
///
/// # Safety
///
/// `holder` came from a `Box`, is retired once, cannot be reached from a later pin other than
/// through a swap, and may be dropped on any thread.
pub(super) unsafe fn retire<T>(holder: *const T, pin: &Pin) {
    // SAFETY: after both periods no thread has the pointer, as above.
    let free = move || drop(unsafe { Box::from_raw(holder.cast_mut()) });
    // The few hundred boxes that one thread in 128 meets as it ends are leaked.
    let second_period = move || {
        if let Some(pin) = Pin::within_action() {
            // SAFETY: as for `free`.
            unsafe { pin.defer(free) }
        }
    };
    // SAFETY: it only defers.
    unsafe { pin.defer(second_period) }
}

/// Drives `swap`, which this thread has seen undecided under `pin`, to its outcome.
fn finish<T>(swap: &Arc<Swap<T>>, pin: &Pin) -> bool {
    let installed = swap.changes.iter().all(|change| install(swap, change, pin));
    let outcome = if installed { SUCCEEDED } else { FAILED };
    match (swap.outcome).compare_exchange(UNDECIDED, outcome, SeqCst, SeqCst) {
        Ok(_) => installed,
        Err(decided) => decided == SUCCEEDED,
    }
}

/// False if the link holds another value, or the swap has been decided meanwhile.
fn install<T>(swap: &Arc<Swap<T>>, change: &Change<T>, pin: &Pin) -> bool {
    // SAFETY: the swap's owner was pinned when we saw it undecided, and `retire` waits for that
    // pin and then for ours.
    let link = unsafe { &(*change.link).0 };
    loop {
        let seen = link.load(SeqCst);
        // SAFETY: as in `Link::load`.
        let version = unsafe { &*seen };
        match &version.swap {
            Some(other) if Arc::ptr_eq(other, swap) => return true,
            Some(other) if other.outcome.load(SeqCst) == UNDECIDED => _ = finish(other, pin),
            _ => {}
        }
        // The outcome is read after the link. If the swap succeeds from here on, it has replaced
        // `seen` and the exchange below fails. If it fails, our version keeps the link's value.
        if !ptr::eq(version.value(), change.old) || swap.outcome.load(SeqCst) != UNDECIDED {
            return false;
        }
        let ours = Box::into_raw(Box::new(Version {
            swap: Some(swap.clone()),
            old: change.old,
            new: change.new,
        }));
        if link.compare_exchange(seen, ours, SeqCst, SeqCst).is_ok() {
            // SAFETY: this thread unlinked `seen`, so it alone retires it. Dropping a version
            // follows none of its raw pointers.
            unsafe { pin.defer(move || drop(Box::from_raw(seen))) };
            return true;
        }
        // SAFETY: `ours` was never shared.
        drop(unsafe { Box::from_raw(ours) });
    }
}
