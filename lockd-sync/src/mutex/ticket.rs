//! The ticket lock, with tickets that can be abandoned.
//!
//! A thread draws the next ticket and waits until it is served. One that gives up leaves a *gap*.
//! The waiter behind a gap steps into it, so the gap drifts to the end of the line and vanishes, or
//! is skipped when its turn comes. The line is thus never longer than its threads plus one,
//! however many waits time out.

use std::marker::PhantomData;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::ticket_line::Line;
use super::{Algorithm, Cancellable, Lock, Timed};
use crate::machine::AtomicU64;
use crate::wait::{Backoff, GaveUp, Handoff, Idling, Pause, Policy, Waiter};

/// A spin lock that serves threads in the order of their arrival. Kind `ticket`.
///
/// Use it for strict fairness among a few threads that each have a CPU. Do not use it when threads
/// outnumber CPUs: the lock goes to a waiter that is not running, and all the others spin.
///
/// The process aborts if more than 32,767 threads wait at once.
pub type TicketMutex<T> = Lock<Ticket, T>;

/// [`TicketMutex`] whose waiters pause in proportion to their place in line.
///
/// Use it in place of [`TicketMutex`] when lines grow long. It is no help when threads outnumber
/// CPUs.
pub type TicketBackoffMutex<T> = Lock<Ticket<Backoff>, T>;

/// The algorithm of [`TicketMutex`].
pub struct Ticket<P = Pause> {
    /// A packed [`Line`].
    line: AtomicU64,
    handoff: Handoff,
    policy: PhantomData<P>,
}

impl<P: Policy> Ticket<P> {
    /// Writes `new` if the line is still `old`. Pairs with the acquiring reads of the line.
    fn replace(&self, old: Line, new: Line) -> bool {
        let (old, new) = (old.pack(), new.pack());
        self.line
            .compare_exchange(old, new, Release, Relaxed)
            .is_ok()
    }

    #[cold]
    fn serve_next(&self) {
        loop {
            let line = Line::unpack(self.line.load(Relaxed));
            let next = line.after_release();
            if next == Line::EMPTY {
                // The waiters have given up, perhaps since an earlier round.
                self.handoff.cancel();
            } else {
                self.handoff.begin();
            }
            if self.replace(line, next) {
                return;
            }
        }
    }
}

// SAFETY: waiters have distinct tickets and only the one served enters. Every write to the line is
// a read-modify-write, so whoever reads its turn acquires the release that began it.
unsafe impl<P: Policy> Algorithm for Ticket<P> {
    const KIND: &'static str = "ticket";
    const IDLING: Idling = Idling::Spins;
    const INIT: Self = Self {
        line: AtomicU64::new(0),
        handoff: Handoff::new(),
        policy: PhantomData,
    };
    type Token = ();
    type Place = u64;

    #[inline]
    fn try_lock(&self) -> Option<()> {
        // Pairs with `unlock`.
        let drawn = self.line.compare_exchange(0, Line::DRAW, Acquire, Relaxed);
        drawn.ok().map(drop)
    }

    #[inline]
    fn arrive(&self) -> Result<(), u64> {
        // Pairs with `unlock`.
        match self.line.fetch_add(Line::DRAW, Acquire) {
            0 => Ok(()),
            line => Err(line),
        }
    }

    unsafe fn wait(&self, found: u64, waiter: &mut Waiter<'_>) -> Result<(), GaveUp> {
        let mut ticket = Line::unpack(found).drawn_ticket();
        loop {
            // Pairs with `replace`.
            let word = self.line.load(Acquire);
            let line = Line::unpack(word);
            if line.serving == ticket {
                return Ok(());
            }
            if let Some(closed_up) = line.after_step(ticket) {
                if self.replace(line, closed_up) {
                    ticket = ticket.wrapping_sub(1);
                }
            } else if waiter.check().is_err()
                && let Some(shorter) = line.after_leaving(ticket)
            {
                if self.replace(line, shorter) {
                    return Err(GaveUp);
                }
            } else {
                let ahead = ticket.wrapping_sub(line.serving).into();
                waiter.idle::<P>(&self.line, Some(ahead), || self.line.load(Relaxed) == word);
            }
        }
    }

    #[inline]
    unsafe fn unlock(&self, (): ()) {
        // Pairs with `arrive` and `try_lock`.
        let alone = self.line.compare_exchange(Line::DRAW, 0, Release, Relaxed);
        if alone.is_err() {
            self.serve_next();
        }
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.line.load(Relaxed) != 0
    }

    #[inline]
    fn handoff(&self) -> Option<&Handoff> {
        Some(&self.handoff)
    }
}

// SAFETY: a waiter leaves by one atomic update, which fails if its turn has come.
unsafe impl<P: Policy> Timed for Ticket<P> {}
// SAFETY: as above.
unsafe impl<P: Policy> Cancellable for Ticket<P> {}
