//! Sleeps in `flock` and `fcntl`, and naps between tries that they have refused. A file is one lock of
//! each sort, whatever ranges are asked for.

use crate::sleeps;
use crate::source::SourceId;

/// This source's number.
pub const ID: SourceId = SourceId(3);

/// The commands of `fcntl` that wait for a lock: `F_SETLKW` and `F_OFD_SETLKW`.
pub const WAITING_COMMANDS: [u32; 2] = [7, 38];

/// The key of a file's locks of one sort. `file` tells it from the process's other files.
#[inline(always)]
pub const fn key(file: u64, is_fcntl: bool) -> u64 {
    sleeps::key(ID, file << 1 | is_fcntl as u64)
}

/// Whether the locks with this [`key`] are those of `fcntl`.
pub const fn is_fcntl(key: u64) -> bool {
    key & 1 != 0
}
