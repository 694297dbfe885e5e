//! Tells from a `futex` call, and from the memory around its word, what a thread sleeps on.
//!
//! It needs no symbols, so it works for static and stripped programs. The layouts are those of
//! glibc's and musl's 64-bit ports.

use super::key::{Futex, Shape};
use super::parked;

/// The number of `futex_waitv`. The newer calls have the same numbers on every architecture.
pub const WAITV_CALL: i32 = 449;
/// The number of `futex_wake`.
pub const WAKE_CALL: i32 = 454;
/// The number of `futex_wait`.
pub const WAIT_CALL: i32 = 455;

const WAIT: u32 = 0;
const WAKE: u32 = 1;
const LOCK_PI: u32 = 6;
const UNLOCK_PI: u32 = 7;
const WAIT_BITSET: u32 = 9;
const WAKE_BITSET: u32 = 10;
const LOCK_PI2: u32 = 13;
const PRIVATE: u32 = 128;
const CLOCK_REALTIME: u32 = 256;

/// The flag for waiters, in a word that otherwise holds a thread id or a count.
const WAITERS: u32 = 1 << 31;
/// Linux's greatest thread id.
const MAX_TID: u32 = 1 << 22;

/// Whether a call with this operation wakes sleepers as an unlock does.
#[inline(always)]
pub const fn is_release(operation: u32) -> bool {
    matches!(operation & (PRIVATE - 1), WAKE | WAKE_BITSET | UNLOCK_PI)
}

/// Whether it sleeps, as a condition variable or a semaphore does.
#[inline(always)]
pub const fn is_wait(operation: u32) -> bool {
    matches!(operation & (PRIVATE - 1), WAIT | WAIT_BITSET)
}

/// A `futex` call in progress.
#[derive(Clone, Copy, Debug)]
pub struct Call {
    /// Its first argument.
    pub address: u64,
    /// Its second.
    pub operation: u32,
    /// Its third.
    pub value: u32,
    /// Whether it has a timeout.
    pub timed: bool,
    /// The caller's stack pointer.
    pub stack: u64,
}

impl Call {
    /// `None` unless the system call `number` is `futex`, whose number that is, or one of the newer
    /// calls. Of the futexes of a `futex_waitv`, the first stands for all.
    #[inline(always)]
    pub fn of(
        number: i32,
        futex: i32,
        [first, second, third, fourth, fifth]: [u64; 5],
        stack: u64,
        read: impl Fn(u64) -> Option<u64>,
    ) -> Option<Self> {
        let field = |index: u64| read(first.wrapping_add(8 * index));
        Some(match number {
            _ if number == futex => Self {
                address: first,
                operation: second as u32,
                value: third as u32,
                timed: fourth != 0,
                stack,
            },
            WAIT_CALL => Self::of_newer(first, second, fourth, fifth != 0, stack),
            WAITV_CALL => Self::of_newer(field(1)?, field(0)?, field(2)?, fourth != 0, stack),
            _ => return None,
        })
    }

    /// One of the newer calls, as the `futex` call that does the same. They have no other flag.
    #[inline(always)]
    pub const fn of_newer(address: u64, value: u64, flags: u64, timed: bool, stack: u64) -> Self {
        Self {
            address,
            operation: WAIT_BITSET | flags as u32 & PRIVATE,
            value: value as u32,
            timed,
            stack,
        }
    }

    /// The futex that it sleeps on. `None` for a call that is no wait, and for a wait that is
    /// certain to be idle. `read` gives the eight bytes at an address of the caller's.
    #[inline(always)]
    pub fn futex(&self, read: impl Fn(u64) -> Option<u64>) -> Option<Futex> {
        let near = |offset: i64| read(self.address.wrapping_add_signed(offset));
        if (self.operation, self.value) == (WAIT | PRIVATE, 1)
            && let Some(lock) = parked::lock_of(self.address, &read)
        {
            return Some(lock);
        }
        let shape = match self.operation & (PRIVATE - 1) {
            LOCK_PI | LOCK_PI2 if self.address % 8 == 4 && near(-4).is_some_and(is_musl_pi) => {
                Shape::MuslOwned
            }
            LOCK_PI | LOCK_PI2 => Shape::Owned,
            WAIT => self.plain_wait(near)?,
            WAIT_BITSET => self.bitset_wait(near)?,
            _ => return None,
        };
        Some(Futex::new(self.address, shape))
    }

    /// All of musl's waits are these, and so are those of glibc's mutexes without a timeout.
    #[inline(always)]
    fn plain_wait(&self, near: impl Fn(i64) -> Option<u64>) -> Option<Shape> {
        Some(match self.value {
            2 if self.is_musl_idle(&near) => return None,
            2 => Shape::Two,
            // Before musl 1.2.4, and since.
            u32::MAX | WAITERS if self.is_semaphore(&near, PRIVATE) => Shape::Semaphore,
            value if value <= WAITERS => Shape::Other,
            value => match self.musl_lock(&near) {
                Some(shape) => shape,
                // A count of threads, which in a PID namespace would pass for a thread id.
                None if self.is_private() && value < WAITERS + 256 => Shape::MuslInternal,
                None if value < WAITERS + MAX_TID => Shape::Owned,
                None => Shape::Other,
            },
        })
    }

    #[inline(always)]
    fn bitset_wait(&self, near: impl Fn(i64) -> Option<u64>) -> Option<Shape> {
        // `pthread_join` sleeps on the thread's id, and after glibc 2.42 on its state, which is 1
        // or 2. Only glibc names a clock for a wait without a timeout.
        let may_be_join = !self.is_private() && !self.timed;
        let is_glibc = self.operation & CLOCK_REALTIME != 0;
        Some(match self.value {
            4..MAX_TID if may_be_join => return None,
            1..4 if may_be_join && is_glibc && !self.is_shared_glibc_rwlock(&near) => return None,
            0 if self.address.is_multiple_of(8) && self.is_semaphore(&near, 0) => Shape::Semaphore,
            2 => Shape::Two,
            3 => Shape::Three,
            value if value > WAITERS && value < WAITERS + MAX_TID => Shape::Owned,
            _ => Shape::Other,
        })
    }

    /// In both libcs a count of the sleepers follows the value, and then a flag, which is
    /// `if_private` unless processes share it.
    #[inline(always)]
    fn is_semaphore(&self, near: &impl Fn(i64) -> Option<u64>, if_private: u32) -> bool {
        let flag = if_private ^ !self.operation & PRIVATE;
        near(4).is_some_and(|words| (1..1 << 16).contains(&(words as u32)) && high(words) == flag)
    }

    /// Padding follows the two futexes, and then come the writer's id and the flag for sharing.
    #[inline(always)]
    fn is_shared_glibc_rwlock(&self, near: impl Fn(i64) -> Option<u64>) -> bool {
        let padding = 8 - (self.address % 8) as i64;
        near(padding) == Some(0) && near(padding + 8).is_some_and(|words| high(words) == 1)
    }

    /// Whether a sleep on the value 2 is in musl's `pthread_cond_wait` or `pthread_join`.
    #[inline(always)]
    fn is_musl_idle(&self, near: &impl Fn(i64) -> Option<u64>) -> bool {
        /// How far above the stack pointer the waiter's node can be.
        const FRAMES: u64 = 512;
        if !self.is_private() {
            // A shared condition variable starts with this mark, and its sequence number follows.
            return near(-8) == Some(u64::MAX);
        }
        if self.address % 8 == 4 {
            // The node is on the waiter's own stack, and a null pointer follows its futex.
            return self.address.wrapping_sub(self.stack) < FRAMES && near(4) == Some(0);
        }
        // A thread's descriptor starts with its own address, as other things do, and is in a ring.
        let is_state = |state: i64, previous: u64| {
            let descriptor = self.address.wrapping_add_signed(-state);
            let points_back =
                |next: u64| near(next.wrapping_add(previous).wrapping_sub(self.address) as i64);
            near(-state) == Some(descriptor)
                && near(previous as i64 + 8 - state).and_then(points_back) == Some(descriptor)
        };
        // The offsets of the state and of the link to the previous thread: x86-64's, and aarch64's.
        is_state(56, 16) || is_state(40, 8)
    }

    /// In both of musl's locks, a count of the sleepers follows the futex.
    #[inline(always)]
    fn musl_lock(&self, near: &impl Fn(i64) -> Option<u64>) -> Option<Shape> {
        /// The flag of a lock that processes share.
        const SHARED: u32 = 128;
        /// What a default mutex holds while it is locked.
        const EBUSY: u32 = 16;
        let after = near(4).filter(|&words| (1..1 << 16).contains(&(words as u32)))?;
        let sharing = if self.is_private() { 0 } else { SHARED };
        if self.address.is_multiple_of(8) {
            // A semaphore has the opposite flag in the same place.
            return (high(after) == sharing && near(16)? == 0).then_some(Shape::MuslRwlock);
        }
        // The mutex starts with its type.
        match near(-4)? as u32 ^ sharing {
            0 => (self.value == WAITERS | EBUSY).then_some(Shape::MuslMutex),
            1..16 => Some(Shape::MuslOwned),
            _ => None,
        }
    }

    /// Whether it is the wait of a default mutex: private, with no set of bits.
    #[inline(always)]
    pub fn is_plain_wait(&self) -> bool {
        self.operation == WAIT | PRIVATE
    }

    /// Whether the caller has promised that no other process uses the futex.
    #[inline(always)]
    pub fn is_private(&self) -> bool {
        self.operation & PRIVATE != 0
    }
}

/// Whether these are the first words of a musl mutex with priority inheritance.
#[inline(always)]
fn is_musl_pi(words: u64) -> bool {
    words as u32 & !0x87 == 8
}

/// The second of two 32-bit words.
#[inline(always)]
fn high(words: u64) -> u32 {
    (words >> 32) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    const BASE: u64 = 0x7000;

    /// For an untimed call on `words[index]`, where the words start at `BASE`.
    fn shape(operation: u32, words: &[u32], index: usize) -> Option<Shape> {
        let word = |address: u64| {
            let index = address.wrapping_sub(BASE) / 4;
            u64::from(words.get(index as usize).copied().unwrap_or(0))
        };
        let call = Call {
            address: BASE + 4 * index as u64,
            operation,
            value: words[index],
            timed: false,
            stack: 0,
        };
        call.futex(|address| Some(word(address) | word(address + 4) << 32))
            .map(Futex::shape)
    }

    /// Only a newer glibc than the tests' hosts have makes the first call.
    #[test]
    fn a_join_on_a_threads_state_is_idle_and_a_shared_rwlock_is_not() {
        let operation = WAIT_BITSET | CLOCK_REALTIME;
        assert_eq!(shape(operation, &[0, 0, 2, 0], 2), None);
        let rwlock = [10, 0, 2, 1, 0, 0, 0, 1];
        assert_eq!(shape(operation, &rwlock, 2), Some(Shape::Two));
    }

    /// A library's `__dso_handle` holds its own address.
    #[test]
    fn a_mutex_after_a_pointer_to_itself_is_no_join() {
        let mut words = [0; 16];
        (words[0], words[14]) = (BASE as u32, 2);
        assert_eq!(shape(WAIT | PRIVATE, &words, 14), Some(Shape::Two));
        (words[4], words[6]) = (BASE as u32, BASE as u32);
        assert_eq!(shape(WAIT | PRIVATE, &words, 14), None);
    }

    #[test]
    fn sixteen_is_a_thread_id_only_in_a_mutex_that_names_its_owner() {
        let cases = [
            (WAIT | PRIVATE, [0, WAITERS | 16, 1], 1, Shape::MuslMutex),
            (WAIT | PRIVATE, [1, WAITERS | 16, 1], 1, Shape::MuslOwned),
            (WAIT, [WAITERS | 16, 1, 16], 0, Shape::Owned),
            (WAIT | PRIVATE, [WAITERS | 16, 0, 0], 0, Shape::MuslInternal),
            (WAIT | PRIVATE, [WAITERS | 16, 1, 0], 0, Shape::MuslRwlock),
        ];
        for (operation, words, index, expected) in cases {
            assert_eq!(shape(operation, &words, index), Some(expected), "{words:?}");
        }
    }
}
