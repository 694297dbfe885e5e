//! Sleeps of PostgreSQL's processes. Each says what it waits for in one word, its *wait event*, which
//! is what `pg_stat_activity` shows.

use crate::sleeps::{self, SharedLock};
use crate::source::SourceId;

/// This source's number.
pub const ID: SourceId = SourceId(9);

/// The top byte of a wait event, for a lightweight lock.
pub const LWLOCK: u32 = 1;
/// The same for a heavyweight one: a row's, a table's, an advisory lock.
pub const HEAVYWEIGHT: u32 = 3;

/// The key of a wait event, or zero if it is no lock.
#[inline(always)]
pub const fn key(event: u32) -> u64 {
    match event >> 24 {
        LWLOCK | HEAVYWEIGHT => sleeps::key(ID, event as u64),
        _ => 0,
    }
}

/// What all processes of one server agree on. They are forks of one, so `variable`, the address of
/// `my_wait_event_info`, is the same in each.
#[inline(always)]
pub const fn shared(variable: u64, key: u64) -> SharedLock {
    SharedLock {
        device: sleeps::key(ID, 0),
        inode: variable,
        offset: key,
    }
}
