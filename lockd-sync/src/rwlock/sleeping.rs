//! A reader-writer lock that sleeps.
//!
//! A writer takes a mutex, the *gate*, raises a flag that turns new readers away, and waits for
//! those inside to leave. A reader that is turned away queues at the gate too, and counts itself in
//! as it passes. Both sides thus inherit the mutex's bound on starvation.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::{Access, Downgrade, Read, RwAlgorithm, SharedLock, TimedAccess, Write};
use super::{MappedReadGuard, MappedWriteGuard, ReadGuard, UpgradableReadGuard, WriteGuard};
use crate::Algorithm;
use crate::machine::{self, AtomicU32, futex};
use crate::mutex::Adaptive;
use crate::wait::{GaveUp, Idling, Waiter};

/// The reader-writer lock to use by default: it spins briefly, then sleeps, and starves neither
/// side. Kinds `rwlock_read` and `rwlock_write`.
///
/// Use it when reads are common and long enough to overlap. Do not use it for tiny sections, where
/// [`Mutex`](crate::Mutex) is faster, and take a read inside another with
/// [`read_recursive`](SharedLock::read_recursive), since a plain one deadlocks behind a writer.
pub type RwLock<T> = SharedLock<Sleeping, T>;

/// Holds a [`RwLock`] for reading until it is dropped.
pub type RwLockReadGuard<'a, T> = ReadGuard<'a, Sleeping, T>;
/// Holds a [`RwLock`] for writing until it is dropped.
pub type RwLockWriteGuard<'a, T> = WriteGuard<'a, Sleeping, T>;
/// Holds a [`RwLock`] for reading, with the sole right to upgrade, until it is dropped.
pub type RwLockUpgradableReadGuard<'a, T> = UpgradableReadGuard<'a, Sleeping, T>;
/// A [`RwLockReadGuard`] narrowed to a part of the data.
pub type MappedRwLockReadGuard<'a, T> = MappedReadGuard<'a, Sleeping, T>;
/// A [`RwLockWriteGuard`] narrowed to a part of the data.
pub type MappedRwLockWriteGuard<'a, T> = MappedWriteGuard<'a, Sleeping, T>;

/// Set only by the holder of the gate.
const WRITER: u32 = 1;
/// A thread sleeps on the state, and whoever may have ended its wait must wake it. That is only ever
/// for a reader to leave or to change, so a writer's release wakes no one.
pub(super) const ASLEEP: u32 = 2;
/// One of the readers is [upgradable](super::upgradable).
pub(super) const UPGRADABLE: u32 = 4;
/// That reader turns new ones away, and waits for the others to leave.
pub(super) const UPGRADING: u32 = 8;
/// They have. It writes, though it is still counted as a reader.
pub(super) const UPGRADED: u32 = 16;
pub(super) const READER: u32 = 32;
/// Any of these keeps a new reader out.
pub(super) const CLOSED: u32 = WRITER | UPGRADING | FULL;
/// More readers than this can only be forgotten guards.
pub(super) const FULL: u32 = 1 << 31;

/// The pauses before each look at the readers.
const SPINS: &[u32] = machine::spins(&[4, 8, 16, 32, 64, 128]);

/// The algorithm of [`RwLock`].
pub struct Sleeping {
    gate: Adaptive,
    /// Each `Acquire` on it pairs with the `Release` of the other side's unlock.
    pub(super) state: AtomicU32,
    /// Held by the next upgradable reader until it has come in.
    pub(super) line: Adaptive,
}

impl Sleeping {
    /// Takes one of the two mutexes.
    pub(super) fn pass(mutex: &Adaptive, waiter: &mut Waiter<'_>) -> Result<(), GaveUp> {
        // SAFETY: the wait follows a failed arrival, and the mutex takes any limit.
        (mutex.arrive()).or_else(|()| unsafe { mutex.wait((), waiter) })
    }

    /// # Safety
    ///
    /// The caller holds the gate.
    #[inline]
    unsafe fn open_gate(&self) {
        // SAFETY: by the caller's promise.
        unsafe { self.gate.unlock(()) }
    }

    /// Waits for as long as `busy` holds, which it may only do while there is a reader.
    pub(super) fn wait_while(
        &self,
        waiter: &mut Waiter<'_>,
        busy: impl Fn(u32) -> bool,
    ) -> Result<(), GaveUp> {
        let mut spins = SPINS.iter();
        while busy(self.state.load(Acquire)) {
            waiter.check()?;
            let doze = |state| busy(state).then_some(state | ASLEEP);
            if let Some(&pauses) = spins.next() {
                waiter.pause(pauses);
            } else if let Ok(state) = self.state.fetch_update(Relaxed, Relaxed, doze) {
                waiter.limit.sleep(&self.state, state | ASLEEP);
            }
        }
        Ok(())
    }

    /// Takes `bits` from the state, and wakes whoever sleeps on it.
    pub(super) fn give_back(&self, bits: u32) {
        if self.state.fetch_sub(bits, Release) & ASLEEP != 0 {
            self.wake();
        }
    }

    #[cold]
    fn wake(&self) {
        self.state.fetch_and(!ASLEEP, Relaxed);
        futex::wake(&self.state, i32::MAX);
    }

    /// Comes in as a reader, with these `bits` too, unless they are taken or the lock is closed.
    #[inline]
    pub(super) fn try_join(&self, bits: u32) -> Option<()> {
        let join = |state| (state & (CLOSED | bits) == 0).then_some(state + READER + bits);
        self.state
            .fetch_update(Acquire, Relaxed, join)
            .ok()
            .map(drop)
    }

    /// The same from the head of the line at the gate. It fails only if the `bits` are taken.
    pub(super) fn join(&self, bits: u32, waiter: &mut Waiter<'_>) -> Result<Option<()>, GaveUp> {
        Self::pass(&self.gate, waiter)?;
        let outcome = loop {
            let (joined, state) = (self.try_join(bits), self.state.load(Relaxed));
            if joined.is_some() || state & (bits | FULL) != 0 {
                break Ok(joined);
            } else if let Err(GaveUp) = self.wait_while(waiter, |state| state & UPGRADING != 0) {
                break Err(GaveUp);
            }
        };
        // SAFETY: passed above.
        unsafe { self.open_gate() };
        let is_full = outcome == Ok(None) && self.state.load(Relaxed) & FULL != 0;
        assert!(!is_full, "too many read guards were forgotten");
        outcome
    }

    /// The writer becomes a reader with these `bits`, or leaves if they are `None`.
    ///
    /// # Safety
    ///
    /// The caller is the writer.
    #[inline]
    pub(super) unsafe fn stop_writing(
        &self,
        bits: Option<u32>,
        open_gate: unsafe fn(&Adaptive, ()),
    ) {
        let kept = bits.map_or(0, |bits| READER | bits);
        if self.state.load(Relaxed) & UPGRADED != 0 {
            return self.give_back((READER | UPGRADABLE | UPGRADING | UPGRADED) - kept);
        }
        // A sleeper that the last reader has yet to wake needs no flag for that.
        self.state.store(kept, Release);
        // SAFETY: a writer that has not upgraded holds the gate.
        unsafe { open_gate(&self.gate, ()) };
    }
}

// SAFETY: the gate admits one writer, which enters once its flag is up and the count is zero. No
// reader raises the count from zero while the flag is up, and the count cannot overflow.
unsafe impl RwAlgorithm for Sleeping {
    const IDLING: Idling = Idling::Sleeps;
    const INIT: Self = Self {
        gate: Adaptive::INIT,
        state: AtomicU32::new(0),
        line: Adaptive::INIT,
    };

    fn is_locked(&self) -> bool {
        self.state.load(Relaxed) & !ASLEEP != 0
    }

    fn is_locked_exclusive(&self) -> bool {
        self.state.load(Relaxed) & (WRITER | UPGRADING) != 0
    }
}

impl Access<Read> for Sleeping {
    const KIND: &'static str = "rwlock_read";
    type Token = ();
    type Place = ();

    #[inline]
    fn try_lock(&self) -> Option<()> {
        self.try_join(0)
    }

    #[inline]
    fn arrive(&self) -> Result<(), ()> {
        Access::<Read>::try_lock(self).ok_or(())
    }

    unsafe fn wait(&self, (): (), waiter: &mut Waiter<'_>) -> Result<(), GaveUp> {
        while self.join(0, waiter)?.is_none() {}
        Ok(())
    }

    #[inline]
    unsafe fn unlock(&self, (): ()) {
        let before = self.state.fetch_sub(READER, Release);
        // A writer waits for the last reader, and an upgrade for the last but one.
        if before & ASLEEP != 0 && before / READER <= 1 + u32::from(before & UPGRADING != 0) {
            self.wake();
        }
    }
}

impl Access<Write> for Sleeping {
    const KIND: &'static str = "rwlock_write";
    type Token = ();
    /// Whether the writer has the gate, and its flag up.
    type Place = bool;

    #[inline]
    fn try_lock(&self) -> Option<()> {
        self.gate.try_lock()?;
        let entered =
            (self.state).fetch_update(Acquire, Relaxed, |state| (state < READER).then_some(WRITER));
        if entered.is_err() {
            // SAFETY: taken above.
            unsafe { self.open_gate() };
        }
        entered.ok().map(drop)
    }

    #[inline]
    fn arrive(&self) -> Result<(), bool> {
        self.gate.try_lock().ok_or(false)?;
        match self.state.fetch_add(WRITER, Acquire) {
            ..READER => Ok(()),
            _ => Err(true),
        }
    }

    unsafe fn wait(&self, has_gate: bool, waiter: &mut Waiter<'_>) -> Result<(), GaveUp> {
        if !has_gate {
            Self::pass(&self.gate, waiter)?;
            self.state.fetch_add(WRITER, Relaxed);
        }
        self.wait_while(waiter, |state| state >= READER)
            .inspect_err(|GaveUp| {
                self.state.fetch_and(!WRITER, Relaxed);
                // SAFETY: this thread has the gate.
                unsafe { self.open_gate() };
            })
    }

    #[inline]
    unsafe fn unlock(&self, (): ()) {
        // SAFETY: the caller is the writer.
        unsafe { self.stop_writing(None, Adaptive::unlock) }
    }

    unsafe fn unlock_fair(&self, (): ()) {
        // SAFETY: the caller is the writer.
        unsafe { self.stop_writing(None, Adaptive::unlock_fair) }
    }
}

// SAFETY: a reader that gives up was not counted, and opens the gate if it had passed it.
unsafe impl TimedAccess<Read> for Sleeping {}
// SAFETY: a writer that gives up lowers its flag and opens the gate.
unsafe impl TimedAccess<Write> for Sleeping {}

// SAFETY: the reader is counted before the gate opens.
unsafe impl Downgrade for Sleeping {
    unsafe fn downgrade(&self, (): ()) {
        // SAFETY: the caller is the writer.
        unsafe { self.stop_writing(Some(0), Adaptive::unlock) }
    }
}
