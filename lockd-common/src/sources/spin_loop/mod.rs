//! Threads that timer interrupts find spinning or yielding. Each such sample counts as a sleep as
//! long as the time since the interrupt before.

use crate::source::SourceId;

/// This source's number.
pub const ID: SourceId = SourceId(5);

/// In a loop's key: the samples showed that it goes on for long, which a `pause` alone does not.
pub const LASTS: u64 = 1;

/// What the last timer interrupt saw of a thread.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct ThreadState {
    /// Its instruction pointer.
    pub instruction: u64,
    /// A hash of its general registers.
    pub registers: u64,
    /// Nonzero if the interrupt before that saw the same.
    pub stood_still: u64,
}
