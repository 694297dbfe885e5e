//! Sleeps on the kernel's own mutexes and reader-writer semaphores.

use crate::source::SourceId;

/// This source's number.
pub const ID: SourceId = SourceId(4);

/// A lock's key is its address, with one of the following in these low bits.
pub const SORT: u64 = 7;
/// The lock of the process's memory map.
pub const MMAP_LOCK: u64 = 1;
/// An inode's.
pub const INODE: u64 = 2;
/// Any mutex.
pub const MUTEX: u64 = 3;
/// Any other.
pub const SEMAPHORE: u64 = 4;

/// The name of a kernel function, up to a zero byte.
pub type Symbol = [u64; 8];

/// What this source knows of a thread.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct ThreadState {
    /// The kernel's address of the lock whose slow path it is in, or zero.
    pub lock: u64,
    /// Nonzero if that is a mutex.
    pub is_mutex: u64,
}
