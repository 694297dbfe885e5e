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
//! An uncontended acquisition makes three plain stores to the thread's own memory, and a sampled
//! few also read the clock. Taking and releasing a lock never blocks, panics, calls the allocator,
//! changes `errno` or makes a system call, so it is safe inside `malloc`, under a seccomp filter and
//! at any point of a thread's life. The recorder is set up before `main`, or inside `dlopen`.
//!
//! A signal handler may take a lock. If it interrupts the recorder, its acquisition may be counted
//! as `not_recorded`, or cost the same lock name one count.
//!
//! Two exceptions come from libc. In a library that `dlopen` has loaded, glibc allocates a thread's
//! thread-local storage at its first lock, which is not safe in a signal handler. And reading the
//! clock is a system call on a host whose clock source has no vDSO support, such as HPET.

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!(
    "lockd profiles 64-bit Linux only: build lockd-sync with `default-features = false`"
);

mod anchor;
mod arena;
mod attempt;
mod brief;
mod class;
mod clock;
mod fork;
mod handoff;
mod held;
mod local;
mod os;
mod pace;
mod record;
mod sample;
mod sites;
mod start;
mod tag;
pub mod task;
mod thread_exit;
mod wait;

pub use attempt::{Attempt, ThisThread};
pub use class::{Class, Kind, Origin};
pub use handoff::Handoff;
pub use held::Held;
pub use tag::Tag;
pub use wait::{Idling, Wait};

#[doc(hidden)]
pub mod inspect;
