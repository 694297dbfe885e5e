//! The safe front of every reader-writer lock.

use std::sync::Arc;
use std::time::{Duration, Instant};

use lock_api::{ArcRwLockReadGuard, ArcRwLockUpgradableReadGuard, ArcRwLockWriteGuard};

use super::raw::{lock, lock_until, try_lock};
use super::{Nested, Read, RwAlgorithm, Sleeping, TimedAccess, Upgrade, Write};
use crate::front::owns_data;
use crate::probe::{Hold, Probed};

/// Data of type `T` behind the reader-writer algorithm `A`. Every reader-writer lock of this crate
/// is an alias of it. Reads and writes have separate kinds in the metrics, and each reader counts
/// as a holder.
#[repr(transparent)]
pub struct SharedLock<A, T: ?Sized>(lock_api::RwLock<Probed<A>, T>);

/// Holds a [`SharedLock`] for reading until it is dropped. It cannot leave its thread.
pub type ReadGuard<'a, A, T> = lock_api::RwLockReadGuard<'a, Probed<A>, T>;

/// Holds a [`SharedLock`] for writing until it is dropped. It cannot leave its thread.
pub type WriteGuard<'a, A, T> = lock_api::RwLockWriteGuard<'a, Probed<A>, T>;

/// Holds a [`SharedLock`] for reading, with the sole right to upgrade, until it is dropped.
pub type UpgradableReadGuard<'a, A, T> = lock_api::RwLockUpgradableReadGuard<'a, Probed<A>, T>;

/// A [`ReadGuard`] narrowed to a part of the data by `ReadGuard::map`.
pub type MappedReadGuard<'a, A, T> = lock_api::MappedRwLockReadGuard<'a, Probed<A>, T>;

/// A [`WriteGuard`] narrowed to a part of the data by `WriteGuard::map`.
pub type MappedWriteGuard<'a, A, T> = lock_api::MappedRwLockWriteGuard<'a, Probed<A>, T>;

owns_data!(SharedLock, RwLock, RwAlgorithm);

impl<A: RwAlgorithm, T: ?Sized> SharedLock<A, T> {
    /// Waits for shared access. Where writers can hold readers back, a thread that reads twice at
    /// once can deadlock.
    #[inline(always)]
    pub fn read(&self) -> ReadGuard<'_, A, T> {
        self.0.read()
    }

    /// Takes shared access if that needs no wait.
    #[inline(always)]
    pub fn try_read(&self) -> Option<ReadGuard<'_, A, T>> {
        self.0.try_read()
    }

    /// Waits for exclusive access.
    #[inline(always)]
    pub fn write(&self) -> WriteGuard<'_, A, T> {
        self.0.write()
    }

    /// Takes exclusive access if that needs no wait.
    #[inline(always)]
    pub fn try_write(&self) -> Option<WriteGuard<'_, A, T>> {
        self.0.try_write()
    }

    /// Whether a writer held the lock, or kept new readers out, a moment ago.
    pub fn is_locked_exclusive(&self) -> bool {
        self.0.is_locked_exclusive()
    }
}

impl<A: RwAlgorithm + TimedAccess<Read> + TimedAccess<Write>, T: ?Sized> SharedLock<A, T> {
    /// Waits for shared access, and gives up after `timeout`.
    #[inline]
    pub fn try_read_for(&self, timeout: Duration) -> Option<ReadGuard<'_, A, T>> {
        self.0.try_read_for(timeout)
    }

    /// Waits for shared access, and gives up at `deadline`.
    #[inline]
    pub fn try_read_until(&self, deadline: Instant) -> Option<ReadGuard<'_, A, T>> {
        self.0.try_read_until(deadline)
    }

    /// Waits for exclusive access, and gives up after `timeout`.
    #[inline]
    pub fn try_write_for(&self, timeout: Duration) -> Option<WriteGuard<'_, A, T>> {
        self.0.try_write_for(timeout)
    }

    /// Waits for exclusive access, and gives up at `deadline`.
    #[inline]
    pub fn try_write_until(&self, deadline: Instant) -> Option<WriteGuard<'_, A, T>> {
        self.0.try_write_until(deadline)
    }
}

impl<A: Upgrade, T: ?Sized> SharedLock<A, T> {
    /// Waits for shared access that can be upgraded. One thread at a time has that, beside any readers.
    #[inline]
    pub fn upgradable_read(&self) -> UpgradableReadGuard<'_, A, T> {
        self.0.upgradable_read()
    }

    /// The same if that needs no wait.
    #[inline]
    pub fn try_upgradable_read(&self) -> Option<UpgradableReadGuard<'_, A, T>> {
        self.0.try_upgradable_read()
    }

    /// The same, giving up after `timeout`.
    pub fn try_upgradable_read_for(
        &self,
        timeout: Duration,
    ) -> Option<UpgradableReadGuard<'_, A, T>> {
        self.0.try_upgradable_read_for(timeout)
    }

    /// The same, giving up at `deadline`.
    pub fn try_upgradable_read_until(
        &self,
        deadline: Instant,
    ) -> Option<UpgradableReadGuard<'_, A, T>> {
        self.0.try_upgradable_read_until(deadline)
    }
}

/// The twins of the functions above whose guards keep the lock alive.
macro_rules! in_arcs {
    ($(impl [$($bounds:tt)*] { $($name:ident($($limit:ident: $time:ty)?) -> $guard:ty;)* })*) => {$(
        impl<A: $($bounds)*, T: ?Sized> SharedLock<A, T> {$(
            /// Like its namesake without `arc`, for a guard that keeps the lock alive.
            #[inline]
            pub fn $name(self: &Arc<Self> $(, $limit: $time)?) -> $guard {
                self.in_arc().$name($($limit)?)
            }
        )*}
    )*};
}

in_arcs! {
    impl [RwAlgorithm] {
        read_arc() -> ArcRwLockReadGuard<Probed<A>, T>;
        try_read_arc() -> Option<ArcRwLockReadGuard<Probed<A>, T>>;
        write_arc() -> ArcRwLockWriteGuard<Probed<A>, T>;
        try_write_arc() -> Option<ArcRwLockWriteGuard<Probed<A>, T>>;
    }
    impl [RwAlgorithm + TimedAccess<Read> + TimedAccess<Write>] {
        try_read_arc_for(timeout: Duration) -> Option<ArcRwLockReadGuard<Probed<A>, T>>;
        try_read_arc_until(deadline: Instant) -> Option<ArcRwLockReadGuard<Probed<A>, T>>;
        try_write_arc_for(timeout: Duration) -> Option<ArcRwLockWriteGuard<Probed<A>, T>>;
        try_write_arc_until(deadline: Instant) -> Option<ArcRwLockWriteGuard<Probed<A>, T>>;
    }
    impl [Upgrade] {
        upgradable_read_arc() -> ArcRwLockUpgradableReadGuard<Probed<A>, T>;
        try_upgradable_read_arc() -> Option<ArcRwLockUpgradableReadGuard<Probed<A>, T>>;
        try_upgradable_read_arc_for(timeout: Duration) -> Option<ArcRwLockUpgradableReadGuard<Probed<A>, T>>;
        try_upgradable_read_arc_until(deadline: Instant) -> Option<ArcRwLockUpgradableReadGuard<Probed<A>, T>>;
    }
}

/// Each line is a way to read recursively: its two names, what it returns, and how it takes the lock.
macro_rules! recursive_reads {
    ($($(#[$doc:meta])* $name:ident, $in_arc:ident($($limit:ident: $time:ty)?) -> $($option:ident)? |$raw:ident| $take:expr;)*) => {
        impl<T: ?Sized> SharedLock<Sleeping, T> {$(
            $(#[$doc])*
            #[inline]
            pub fn $name(&self $(, $limit: $time)?) -> recursive_reads!(@in $($option)? ReadGuard<'_, Sleeping, T>) {
                // SAFETY: the raw lock is only locked.
                let $raw = unsafe { self.0.raw() };
                // SAFETY: the hold is a read of this lock.
                let guard = |hold: Hold<()>| unsafe { self.0.make_read_guard_unchecked(hold) };
                recursive_reads!(@apply $($option)? guard, $take)
            }

            /// Like its namesake without `arc`, for a guard that keeps the lock alive.
            pub fn $in_arc(self: &Arc<Self> $(, $limit: $time)?) -> recursive_reads!(@in $($option)? ArcRwLockReadGuard<Probed<Sleeping>, T>) {
                // SAFETY: the raw lock is only locked.
                let $raw = unsafe { self.0.raw() };
                // SAFETY: the hold is a read of this lock.
                let guard = |hold: Hold<()>| unsafe { self.in_arc().make_arc_read_guard_unchecked(hold) };
                recursive_reads!(@apply $($option)? guard, $take)
            }
        )*}
    };
    (@in Option $guard:ty) => { Option<$guard> };
    (@in $guard:ty) => { $guard };
    (@apply Option $guard:ident, $hold:expr) => { $hold.map($guard) };
    (@apply $guard:ident, $hold:expr) => { $guard($hold) };
}

recursive_reads! {
    /// Waits for shared access, but not behind a writer while any thread reads. So it cannot deadlock
    /// inside another read, and it can starve writers.
    read_recursive, read_arc_recursive() -> |raw| lock::<Nested, _>(raw);
    /// The same if that needs no wait.
    try_read_recursive, try_read_recursive_arc() -> Option |raw| try_lock::<Nested, _>(raw);
    /// The same, giving up after `timeout`.
    try_read_recursive_for, try_read_arc_recursive_for(timeout: Duration) -> Option
        |raw| lock_until::<Nested, _>(raw, || Instant::now().checked_add(timeout));
    /// The same, giving up at `deadline`.
    try_read_recursive_until, try_read_arc_recursive_until(deadline: Instant) -> Option
        |raw| lock_until::<Nested, _>(raw, || Some(deadline));
}
