//! The names that programs import from parking_lot. Write `lockd_sync::parking_lot` in its place.
//!
//! All but [`Condvar`] are the crate's own types.

pub use lock_api::{
    self, ArcMutexGuard, ArcReentrantMutexGuard, ArcRwLockReadGuard, ArcRwLockUpgradableReadGuard,
    ArcRwLockWriteGuard,
};

pub use crate::condvar::exact::Condvar;
use crate::mutex::{Adaptive, Fair};
use crate::probe::Probed;
use crate::rwlock::{Recursive, Sleeping};
pub use crate::{
    FairMutex, FairMutexGuard, MappedFairMutexGuard, MappedMutexGuard, MappedReentrantMutexGuard,
    MappedRwLockReadGuard, MappedRwLockWriteGuard, Mutex, MutexGuard, RawThreadId, ReentrantMutex,
    ReentrantMutexGuard, RwLock, RwLockReadGuard, RwLockUpgradableReadGuard, RwLockWriteGuard,
    WaitTimeoutResult,
};

/// The raw lock of a [`Mutex`], as in `ArcMutexGuard<RawMutex, T>`.
pub type RawMutex = Probed<Adaptive>;
/// The raw lock of a [`FairMutex`].
pub type RawFairMutex = Probed<Fair>;
/// The raw lock of a [`RwLock`].
pub type RawRwLock = Probed<Sleeping>;
/// The raw lock of a [`RecursiveRwLock`](crate::RecursiveRwLock).
pub type RawRwLockRecursive = Probed<Recursive>;

macro_rules! constructors {
    ($($function:ident: $lock:ident),*) => {$(
        #[doc = concat!("The same as `", stringify!($lock), "::new`.")]
        #[track_caller]
        pub const fn $function<T>(value: T) -> $lock<T> {
            $lock::new(value)
        }
    )*};
}

constructors!(const_mutex: Mutex, const_fair_mutex: FairMutex, const_reentrant_mutex: ReentrantMutex, const_rwlock: RwLock);
