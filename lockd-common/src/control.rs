//! The daemon's requests to the `control` program.
//!
//! The kernel programs change a process's entry at any moment, and the daemon can only replace a
//! map's value whole. So it never writes one. It runs this program, which changes single words. A
//! source that has the same need has a program of its own that is called in the same way.
//!
//! The arguments are a request, the [`Image`](crate::process::Image) as its `pid` and `since`, and up
//! to seven values. Unless it says otherwise, a request does nothing if the image has ended, and
//! returns zero.

use crate::source::SourceId;

/// Makes an entry for the image unless its process has one, and sets the given flags.
pub const WATCH: u64 = 1;
/// Clears all but the given flags.
pub const KEEP_FLAGS: u64 = 2;
/// Removes the image's entry, with no event.
pub const UNWATCH: u64 = 3;
/// Given a thread id: remove that thread, which has exited unseen or is no longer traced, and take it
/// out of the queue that it sleeps in. The image may have ended.
pub const FORGET_THREAD: u64 = 4;
/// Given a [key](crate::sleeps::key): remove that entry, whether the image has ended or not.
pub const FORGET_SLEEPS: u64 = 5;
/// Given a time, from which on the image is [traced](crate::process::Process::traced_since), or zero.
pub const TRACE: u64 = 6;
/// Given anything and the words of a [`Walk`](crate::runtime::Walk): that is the image's.
pub const START_RUNTIME: u64 = 7;
/// Given a [`Takeover`]. Returns zero if the thread has woken since.
pub const TAKE_OVER: u64 = 8;
/// Given a [source](crate::source::SourceId): ask it about the image from now on.
pub const ADD_SOURCE: u64 = 9;
/// Sends the image's [arrival](crate::events::Arrival), unless that has been done.
pub const ANNOUNCE: u64 = 10;

/// A sleep that the trace has not seen begin, or has taken for something else, is a wait for a lock.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Takeover {
    /// The thread.
    pub tid: u32,
    /// The source that knows the lock.
    pub source: SourceId,
    /// The thread's [`off_since`](crate::survey::Sighting::off_since).
    pub off_since: u64,
    /// As in a [`Wait`](crate::wait::Wait).
    pub lock: u64,
    /// Likewise.
    pub word: u64,
    /// Likewise.
    pub is_retried: u64,
    /// Likewise.
    pub since: u64,
    /// The trace counts the wait from here on. The lock has not changed hands since.
    pub from: u64,
}

crate::plain_data!(Takeover);
