//! The MCS queue lock (Mellor-Crummey and Scott, 1991), in the form where only waiters have nodes.
//!
//! The tail is null while the lock is free. The releaser unlinks the first waiter and sets its
//! flag. A waiter that gives up unlinks itself; the `editing` flag keeps the two apart.

use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::queue::{Node, Queue};
use super::{Algorithm, Cancellable, Lock, Tas, Timed};
use crate::wait::{GaveUp, Handoff, Idling, Pause, Policy, Waiter, settle};

/// A fair spin lock whose waiters each spin on a cache line of their own. Kind `mcs`.
///
/// Use it under heavy contention on many CPUs, one thread to each: a hand-off costs the same
/// however many wait. Do not use it when threads outnumber CPUs: the lock goes to a waiter that is
/// not running, and all the others spin.
pub type McsMutex<T> = Lock<Mcs, T>;

/// The tail of a lock that is held and has no waiter.
const HELD: *mut Node<()> = Queue::EMPTY;
const FREE: *mut Node<()> = ptr::null_mut();

/// The algorithm of [`McsMutex`].
pub struct Mcs<P = Pause> {
    queue: Queue<()>,
    editing: Tas,
    handoff: Handoff,
    policy: PhantomData<P>,
}

impl<P: Policy> Mcs<P> {
    fn as_editor<T>(&self, edit: impl FnOnce() -> T) -> T {
        settle(|| self.editing.try_lock());
        let result = edit();
        // SAFETY: taken above.
        unsafe { self.editing.unlock(()) };
        result
    }

    #[inline]
    fn free_if_alone(&self) -> bool {
        // Pairs with `try_lock` and `Queue::join`.
        let freed = self
            .queue
            .tail
            .compare_exchange(HELD, FREE, Release, Relaxed);
        freed.is_ok()
    }

    /// Returns `None` if the first waiter has joined but not yet linked itself.
    fn try_pass_on(&self) -> Option<()> {
        // SAFETY: the caller is the editor.
        let first = unsafe { self.queue.behind(HELD) };
        if first.is_null() {
            return self.free_if_alone().then_some(());
        }
        // SAFETY: as above. The node's owner keeps it until it sees the flag or becomes the editor.
        unsafe {
            self.queue.unlink(HELD, first);
            self.handoff.begin();
            // Pairs with `wait`.
            (*first).granted.store(true, Release);
        }
        Some(())
    }

    #[cold]
    fn pass_on(&self) {
        self.as_editor(|| settle(|| self.try_pass_on()));
    }
}

// SAFETY: the lock goes to the one thread that replaces a null tail, or from its holder to the one
// node that it unlinks. Both ways pair a release with an acquire.
unsafe impl<P: Policy> Algorithm for Mcs<P> {
    const KIND: &'static str = "mcs";
    const IDLING: Idling = Idling::Spins;
    const INIT: Self = Self {
        queue: Queue::new(),
        editing: Tas::INIT,
        handoff: Handoff::new(),
        policy: PhantomData,
    };
    type Token = ();
    type Place = ();

    #[inline]
    fn try_lock(&self) -> Option<()> {
        // Pairs with `free_if_alone`.
        let taken = self
            .queue
            .tail
            .compare_exchange(FREE, HELD, Acquire, Relaxed);
        taken.ok().map(drop)
    }

    #[inline]
    fn arrive(&self) -> Result<(), ()> {
        self.try_lock().ok_or(())
    }

    unsafe fn wait(&self, (): (), waiter: &mut Waiter<'_>) -> Result<(), GaveUp> {
        let node = Node::new(());
        // Pairs with `try_pass_on`.
        let waiting = || !node.granted.load(Acquire);
        // SAFETY: the node is granted, which unlinks it, or removed below.
        let (before, linked) = unsafe { self.queue.join(&node) };
        let outcome = if before == FREE {
            // The lock was freed since the first try, and joining took it.
            // SAFETY: nobody grants to the holder, so the node is in the queue.
            self.as_editor(|| unsafe { self.queue.remove(&node) });
            Ok(())
        } else {
            let spun = waiter.spin_while::<P>(&node.granted, waiting);
            spun.or_else(|GaveUp| {
                self.as_editor(|| {
                    if !waiting() {
                        return Ok(());
                    }
                    // SAFETY: a node without a grant is in the queue.
                    unsafe { self.queue.remove(&node) };
                    Err(GaveUp)
                })
            })
        };
        linked.end();
        outcome
    }

    #[inline]
    unsafe fn unlock(&self, (): ()) {
        if !self.free_if_alone() {
            self.pass_on();
        }
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.queue.tail.load(Relaxed) != FREE
    }

    #[inline]
    fn handoff(&self) -> Option<&Handoff> {
        Some(&self.handoff)
    }
}

// SAFETY: a waiter leaves as the editor, so it either has the grant or can no longer get it.
unsafe impl<P: Policy> Timed for Mcs<P> {}
// SAFETY: as above.
unsafe impl<P: Policy> Cancellable for Mcs<P> {}
