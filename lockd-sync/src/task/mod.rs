//! tokio's locks, visible to lockd. They have the API of [`tokio::sync`], and its locks inside.
//!
//! ```
//! use lockd_sync::task::Mutex;
//!
//! static SESSIONS: Mutex<Vec<u32>> = Mutex::named("sessions", Vec::new());
//!
//! async fn sign_in(user: u32) {
//!     SESSIONS.lock().await.push(user);
//! }
//! ```
//!
//! A wait whose future is dropped counts as a timeout.

mod guard;
mod mutex;
#[cfg_attr(not(feature = "probes"), path = "unrecorded.rs")]
mod recorded;
mod rwlock;
mod semaphore;
#[cfg(feature = "probes")]
mod turn;

pub use mutex::{MappedMutexGuard, Mutex, MutexGuard, OwnedMappedMutexGuard, OwnedMutexGuard};
pub use rwlock::{
    OwnedRwLockMappedWriteGuard, OwnedRwLockReadGuard, OwnedRwLockWriteGuard, RwLock,
    RwLockMappedWriteGuard, RwLockReadGuard, RwLockWriteGuard,
};
pub use semaphore::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};
pub use tokio::sync::{AcquireError, TryAcquireError, TryLockError};

/// Where a task asks for a lock.
type Site = &'static std::panic::Location<'static>;
