//! Finds the lock that a thread of parking_lot is parked on.
//!
//! The thread sleeps on a futex in its own `ThreadData`. rustc puts the word-sized fields of that
//! first, in their order: the lock's address, a link, the token that it was last woken with, and
//! the token that says what it wants.

use super::key::{Futex, Shape};

/// In the state of a mutex. The bit below says that it is locked.
const MUTEX_PARKED: u64 = 2;
/// In the state of a reader-writer lock, for any thread and for a writer that waits for readers.
const RWLOCK_PARKED: u64 = 1 | 2;
/// The tokens of its waiters: a writer's, a reader's and an upgradable reader's.
const WRITER: u64 = 8;
const READERS: [u64; 2] = [16, 20];

/// `None` if the memory before `futex` is not such a thread's, or it waits for something else.
#[inline(always)]
pub fn lock_of(futex: u64, read: impl Fn(u64) -> Option<u64>) -> Option<Futex> {
    let field = |back: u64| read(futex.wrapping_sub(back));
    field(16).filter(|&woken_with| woken_with <= 1)?;
    let (key, token) = (field(32)?, field(8)?);
    let word = read(key & !7)?;
    let (lock, shape) = match token {
        0 if word >> (key % 8 * 8) & 0xfe == MUTEX_PARKED => (key, Shape::ParkedMutex),
        _ if key % 8 > 1 || word & RWLOCK_PARKED == 0 => return None,
        WRITER => (key & !1, Shape::ParkedWrite),
        _ if token == READERS[0] || token == READERS[1] => (key, Shape::ParkedRead),
        _ => return None,
    };
    Some(Futex::new(lock, shape))
}
