//! The daemon's requests to the `control` program.
//!
//! The kernel programs change a process's entry at any moment, and the daemon can only replace a
//! map's value whole. So it never writes one. It runs this program, which changes single words.
//!
//! The arguments are a request, the [`Image`](crate::maps::Image) as its `pid` and `since`, and up
//! to three values. Every request but [`WATCH`] does nothing if the image has ended.

/// Makes an entry for the image unless its process has one, and sets the given flags.
pub const WATCH: u64 = 1;
/// Clears all but the given flags.
pub const KEEP_FLAGS: u64 = 2;
/// Removes the image's entry, with no notice.
pub const UNWATCH: u64 = 3;
/// Adds the arena at the given address. Returns its number plus one, or zero if it was not added.
pub const ADD_ARENA: u64 = 4;
/// Adds the address of an arena that may be a copy of the parent's, to open once it is the image's.
pub const INHERIT_ARENA: u64 = 5;
/// Given a thread id, a [`Futex`](crate::futex::Futex): the thread has slept on it since the image
/// was first watched. Returns zero if the kernel knows the thread already, and so knows better.
pub const ASSUME_SLEEPING: u64 = 6;
/// Given a thread id, a [`LockId`](crate::maps::LockId) and a time: the thread has been off its CPU
/// in a wait for that lock since then. It, too, leaves a known thread alone.
pub const ASSUME_WAITING: u64 = 7;
/// Given a thread id: the thread has exited unseen.
pub const FORGET_THREAD: u64 = 8;
