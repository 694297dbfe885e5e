//! The CLH queue lock (Craig, 1993; Magnusson, Landin and Hagersten, 1994).
//!
//! A thread swaps its node into the tail and spins on the node it got back, which is from then on
//! its own to recycle. One that gives up points its node at that one, for its successor to follow.

use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use super::clh_node::{BUSY, Node, RELEASED};
use super::{Algorithm, Cancellable, Lock, Timed};
use crate::machine::AtomicPtr;
use crate::probe::RECORDING;
use crate::wait::{GaveUp, Handoff, Idling, Pause, Policy, Waiter};

/// A fair spin lock whose waiters each spin on their predecessor's node. Kind `clh`.
///
/// Use it where [`McsMutex`](crate::McsMutex) fits and the release must be one store that never
/// waits. Do not use it when threads outnumber CPUs, or inside an allocator: it allocates a node
/// for each lock and each thread.
pub type ClhMutex<T> = Lock<Clh, T>;

/// The algorithm of [`ClhMutex`].
pub struct Clh<P = Pause> {
    /// Null until the first acquisition. The lock owns the node that is last.
    tail: AtomicPtr<Node>,
    handoff: Handoff,
    policy: PhantomData<P>,
}

/// A thread's own node, and the one it waits on.
pub struct Place {
    mine: *mut Node,
    before: *mut Node,
}

/// The holder's node.
pub struct Token(*mut Node);

// SAFETY: a shared reference allows nothing.
unsafe impl Sync for Token {}

impl Place {
    /// Looks at the node ahead, passing over abandoned ones.
    #[inline]
    fn advance(mut self) -> Result<Token, Self> {
        while !self.before.is_null() {
            // SAFETY: only this thread recycles it. The load pairs with `unlock` and `leave`.
            let state = unsafe { (*self.before).state.load(Acquire) };
            if state == BUSY {
                return Err(self);
            }
            // SAFETY: that state was its thread's last use of it.
            unsafe { Node::recycle(self.before) };
            if state == RELEASED {
                break;
            }
            self.before = state;
        }
        Ok(Token(self.mine))
    }
}

impl<P: Policy> Clh<P> {
    #[cold]
    fn leave(&self, Place { mine, before }: Place) {
        // Pairs with `arrive`, and with a successor that left the same way.
        let was_last = self.tail.compare_exchange(mine, before, AcqRel, Relaxed);
        // SAFETY: if it was last, nobody has the node; if not, its successor keeps it while it is
        // busy. The store pairs with `advance`.
        unsafe {
            match was_last {
                Ok(_) => Node::recycle(mine),
                Err(_) => (*mine).state.store(before, Release),
            }
        }
    }
}

// SAFETY: each node is watched by one successor, which enters once it has acquired `RELEASED`. The
// nodes are on the heap, so the lock can move.
unsafe impl<P: Policy> Algorithm for Clh<P> {
    const KIND: &'static str = "clh";
    const IDLING: Idling = Idling::Spins;
    const INIT: Self = Self {
        tail: AtomicPtr::new(ptr::null_mut()),
        handoff: Handoff::new(),
        policy: PhantomData,
    };
    type Token = Token;
    type Place = Place;

    /// Only a thread in the queue may read a node, so this joins, and leaves if it must wait.
    #[inline]
    fn try_lock(&self) -> Option<Token> {
        self.arrive().map_err(|place| self.leave(place)).ok()
    }

    #[inline]
    fn arrive(&self) -> Result<Token, Place> {
        let mine = Node::take();
        // Publishes the node to the next swap, and acquires the last one's.
        let before = self.tail.swap(mine, AcqRel);
        let token = Place { mine, before }.advance()?;
        // The releaser may have seen this node, or one that has left, and taken it for a waiter.
        self.handoff.cancel();
        Ok(token)
    }

    unsafe fn wait(&self, mut place: Place, waiter: &mut Waiter<'_>) -> Result<Token, GaveUp> {
        loop {
            // SAFETY: only this thread recycles it, in `advance`.
            let state = unsafe { &(*place.before).state };
            let spun = waiter.spin_while::<P>(state, || state.load(Relaxed) == BUSY);
            if spun.is_err() {
                self.leave(place);
                return Err(GaveUp);
            }
            place = match place.advance() {
                Ok(token) => return Ok(token),
                Err(nearer) => nearer,
            };
        }
    }

    #[inline]
    unsafe fn unlock(&self, Token(mine): Token) {
        if RECORDING && self.tail.load(Relaxed) != mine {
            self.handoff.begin();
        }
        // SAFETY: nobody recycles a busy node. The store pairs with `advance`.
        unsafe { (*mine).state.store(RELEASED, Release) };
    }

    fn is_locked(&self) -> bool {
        // SAFETY: the token is from this lock.
        self.try_lock()
            .map(|token| unsafe { self.unlock(token) })
            .is_none()
    }

    #[inline]
    fn handoff(&self) -> Option<&Handoff> {
        Some(&self.handoff)
    }
}

// SAFETY: a waiter that leaves passes the node it watched to the tail or to its successor.
unsafe impl<P: Policy> Timed for Clh<P> {}
// SAFETY: as above.
unsafe impl<P: Policy> Cancellable for Clh<P> {}

impl<P> Drop for Clh<P> {
    fn drop(&mut self) {
        let mut node = self.tail.load(Relaxed);
        while node != BUSY && node != RELEASED {
            // SAFETY: nobody waits, and a forgotten holder never unlocks, so the chain is the lock's.
            node = unsafe { Box::from_raw(node) }.state.load(Relaxed);
        }
    }
}
