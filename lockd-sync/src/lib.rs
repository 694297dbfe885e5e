//! Spin, queue and sleeping locks that lockd can profile.
//!
//! ```
//! use lockd_sync::{McsMutex, Mutex};
//!
//! static QUEUE: McsMutex<Vec<u32>> = McsMutex::named("queue", Vec::new());
//! QUEUE.lock().push(7);
//!
//! let stats = Mutex::new(0u64); // named after this file and line
//! *stats.lock() += 1;
//! ```
//!
//! Use [`Mutex`] unless a measurement says otherwise. No lock is poisoned by a panic, and only
//! [`ReentrantMutex`] is reentrant. Locks that share a name are summed in the metrics.

#[cfg(not(target_os = "linux"))]
compile_error!("lockd-sync runs on Linux only");

mod condvar;
pub mod foreign;
mod front;
mod machine;
#[cfg(doctest)]
mod misuse;
pub mod mutex;
pub mod pair;
pub mod parking_lot;
pub mod priority;
mod probe;
pub mod rwlock;
#[cfg(feature = "tokio")]
pub mod task;
pub mod wait;

pub use condvar::{Condvar, WaitTimeoutResult};
pub use foreign::{ForeignMutex, ForeignRwLock};
pub use mutex::adaptive::{MappedMutexGuard, Mutex, MutexGuard};
pub use mutex::anderson::AndersonMutex;
pub use mutex::clh::ClhMutex;
pub use mutex::elided::{ElidedMutex, Elisions};
pub use mutex::fair::{FairMutex, FairMutexGuard, MappedFairMutexGuard};
pub use mutex::heartbeat::HeartbeatMutex;
#[cfg(all(target_arch = "aarch64", not(loom), not(simulated)))]
pub use mutex::llsc::LlScMutex;
pub use mutex::mcs::McsMutex;
pub use mutex::reentrant::{
    MappedReentrantMutexGuard, RawThreadId, ReentrantMutex, ReentrantMutexGuard,
};
pub use mutex::tas::{TasBackoffMutex, TasMutex};
pub use mutex::ticket::{TicketBackoffMutex, TicketMutex};
pub use mutex::ttas::{TtasBackoffMutex, TtasMutex};
pub use mutex::{Algorithm, Cancellable, Lock, LockGuard, MappedLockGuard, Timed};
pub use pair::dekker::DekkerMutex;
pub use pair::peterson::PetersonMutex;
pub use parking_lot::{
    ArcMutexGuard, ArcReentrantMutexGuard, ArcRwLockReadGuard, ArcRwLockUpgradableReadGuard,
    ArcRwLockWriteGuard, RawFairMutex, RawMutex, RawRwLock, RawRwLockRecursive, const_fair_mutex,
    const_mutex, const_reentrant_mutex, const_rwlock, lock_api,
};
pub use priority::{PriorityError, PriorityMutex};
pub use rwlock::reader_first::SpinRwLock;
pub use rwlock::recursive::{
    MappedRecursiveRwLockReadGuard, MappedRecursiveRwLockWriteGuard, RecursiveRwLock,
    RecursiveRwLockReadGuard, RecursiveRwLockUpgradableReadGuard, RecursiveRwLockWriteGuard,
};
pub use rwlock::sleeping::{
    MappedRwLockReadGuard, MappedRwLockWriteGuard, RwLock, RwLockReadGuard,
    RwLockUpgradableReadGuard, RwLockWriteGuard,
};
pub use rwlock::ticket::TicketRwLock;
pub use rwlock::{RwAlgorithm, SharedLock};
pub use wait::CancelToken;

#[cfg(loom)]
#[doc(hidden)]
pub use machine::model::explore;
