//! The recorder's interface with nothing behind it, for builds without `probes`.

use std::marker::PhantomData;

#[derive(Clone, Copy)]
pub struct Kind;

impl Kind {
    pub const fn exclusive(_: &'static str) -> Self {
        Self
    }

    pub const fn shared(_: &'static str) -> Self {
        Self
    }
}

pub struct Tag;

impl Tag {
    pub const fn named(_: &'static str) -> Self {
        Self
    }

    pub const fn here() -> Self {
        Self
    }

    #[inline(always)]
    pub fn attempt(&self, _: Kind) -> Attempt {
        Attempt
    }
}

pub struct Attempt;

impl Attempt {
    #[inline(always)]
    pub fn acquired(self) -> Held {
        Held(lock_api::GuardNoSend::new())
    }

    #[inline(always)]
    pub fn wait_by(self, _: Idling, _: Option<&Handoff>) -> Wait<'_> {
        Wait(PhantomData)
    }
}

/// What a lock's waiters do. It makes no difference without `probes`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Idling {
    /// Anything.
    Unknown,
    /// They spin, and idle through their `Waiter` in every round.
    Spins,
    /// They sleep, after some microseconds of spinning at most.
    Sleeps,
}

pub struct Wait<'a>(PhantomData<&'a Handoff>);

impl Wait<'_> {
    #[inline(always)]
    pub fn spun(&mut self, _: u32) {}

    #[inline(always)]
    pub fn acquired(self) -> Held {
        Attempt.acquired()
    }

    #[inline(always)]
    pub fn give_up(self) {}
}

/// Not `Send`, like the real one, so that turning `probes` on breaks no program.
pub struct Held(lock_api::GuardNoSend);

impl Held {
    #[inline(always)]
    pub fn release<T>(self, unlock: impl FnOnce() -> T) -> T {
        unlock()
    }
}

/// The part of a fair lock that tells lockd of a hand-off. Empty without `probes`.
#[derive(Debug, Default)]
pub struct Handoff(());

impl Handoff {
    /// No hand-off is under way.
    pub const fn new() -> Self {
        Self(())
    }

    /// Call it before the store that grants the lock to a waiter.
    #[inline(always)]
    pub fn begin(&self) {}

    /// Call it if the lock was not handed over after all, or was taken without a wait.
    #[inline(always)]
    pub fn cancel(&self) {}
}
