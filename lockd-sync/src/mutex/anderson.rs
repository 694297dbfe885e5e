//! The array queue lock (Anderson, 1990).
//!
//! Ticket `t` waits on slot `t % SLOTS`. A slot holds the ticket that it admits rather than a flag,
//! so threads beyond `SLOTS` share slots and stay correct.

use std::marker::PhantomData;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::{Algorithm, Lock};
use crate::machine::AtomicU64;
use crate::probe::RECORDING;
use crate::wait::{GaveUp, Handoff, Idling, Pause, Policy, Waiter};

/// A fair spin lock whose waiters each spin on a slot of an array. Kind `anderson`.
///
/// Use it for a few hot locks on many CPUs, one thread to each. Do not use it for many locks, since
/// each takes over 4 KiB, or when threads outnumber CPUs.
pub type AndersonMutex<T> = Lock<Anderson, T>;

/// A word alone on its cache line.
#[repr(align(64))]
struct Slot(AtomicU64);

/// The algorithm of [`AndersonMutex`]. Up to `SLOTS` waiters have a cache line each.
pub struct Anderson<P = Pause, const SLOTS: usize = 64> {
    next: AtomicU64,
    slots: [Slot; SLOTS],
    handoff: Handoff,
    policy: PhantomData<P>,
}

impl<P: Policy, const SLOTS: usize> Anderson<P, SLOTS> {
    #[inline]
    fn slot(&self, ticket: u64) -> &AtomicU64 {
        &self.slots[(ticket % SLOTS as u64) as usize].0
    }

    #[inline]
    fn admits(&self, ticket: u64) -> bool {
        // Pairs with `unlock`.
        self.slot(ticket).load(Acquire) == ticket
    }
}

// SAFETY: each ticket is drawn once, and admitted only by the release of the one before it. At 64
// bits they never wrap.
unsafe impl<P: Policy, const SLOTS: usize> Algorithm for Anderson<P, SLOTS> {
    const KIND: &'static str = "anderson";
    const IDLING: Idling = Idling::Spins;
    const INIT: Self = {
        assert!(SLOTS > 0, "the lock needs a slot");
        Self {
            next: AtomicU64::new(0),
            slots: [const { Slot(AtomicU64::new(0)) }; SLOTS],
            handoff: Handoff::new(),
            policy: PhantomData,
        }
    };
    type Token = u64;
    type Place = u64;

    #[inline]
    fn try_lock(&self) -> Option<u64> {
        let ticket = self.next.load(Relaxed);
        if !self.admits(ticket) {
            return None;
        }
        self.next
            .compare_exchange(ticket, ticket + 1, Relaxed, Relaxed)
            .ok()
    }

    #[inline]
    fn arrive(&self) -> Result<u64, u64> {
        let ticket = self.next.fetch_add(1, Relaxed);
        if !self.admits(ticket) {
            return Err(ticket);
        }
        // The releaser may have seen this ticket drawn, and taken it for a waiter's.
        self.handoff.cancel();
        Ok(ticket)
    }

    unsafe fn wait(&self, ticket: u64, waiter: &mut Waiter<'_>) -> Result<u64, GaveUp> {
        waiter.spin_while::<P>(self.slot(ticket), || !self.admits(ticket))?;
        Ok(ticket)
    }

    #[inline]
    unsafe fn unlock(&self, ticket: u64) {
        let successor = ticket + 1;
        if RECORDING && self.next.load(Relaxed) != successor {
            self.handoff.begin();
        }
        // Pairs with `admits`.
        self.slot(successor).store(successor, Release);
    }

    #[inline]
    fn is_locked(&self) -> bool {
        let ticket = self.next.load(Relaxed);
        self.slot(ticket).load(Relaxed) < ticket
    }

    #[inline]
    fn handoff(&self) -> Option<&Handoff> {
        Some(&self.handoff)
    }
}
