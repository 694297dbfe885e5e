//! The recorder that makes a lock visible to lockd.
//!
//! `lockd-sync` and `lockd-preload` are built on it; most programs want one of those. A lock
//! reports to the recorder like this:
//!
//! ```
//! use lockd_probe::{Held, Kind, Tag};
//! use std::sync::atomic::{AtomicBool, Ordering::{Acquire, Release}};
//!
//! struct Spin { locked: AtomicBool, tag: Tag }
//!
//! impl Spin {
//!     fn lock(&self) -> Held {
//!         let attempt = self.tag.attempt(Kind::exclusive("spin"));
//!         if !self.locked.swap(true, Acquire) {
//!             return attempt.acquired();
//!         }
//!         let mut wait = attempt.wait(None);
//!         while self.locked.swap(true, Acquire) {
//!             std::hint::spin_loop();
//!             wait.spun(1);
//!         }
//!         wait.acquired()
//!     }
//!
//!     fn unlock(&self, held: Held) {
//!         held.release(|| self.locked.store(false, Release));
//!     }
//! }
//!
//! let lock = Spin { locked: AtomicBool::new(false), tag: Tag::named("example") };
//! lock.unlock(lock.lock());
//! ```
//!
//! An uncontended acquisition makes three plain stores to the thread's own memory. Nothing here
//! blocks, panics, calls the allocator, changes `errno` or has a thread-local destructor, so it is
//! safe inside `malloc`, in a signal handler, and at any point of a thread's life.

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!(
    "lockd profiles 64-bit Linux only: build lockd-sync with `default-features = false`"
);

mod arena;
mod attempt;
mod class;
mod clock;
mod fork;
mod held;
mod local;
mod os;
mod pace;
mod record;
mod sample;
mod sites;
mod tag;
mod wait;

pub use attempt::Attempt;
pub use class::{Class, Kind, Origin};
pub use held::Held;
pub use tag::Tag;
pub use wait::{Handoff, Wait};

#[doc(hidden)]
pub mod inspect;
