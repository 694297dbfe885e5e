//! What a futex is called in the maps: its address, and what kind of lock it looks like.

/// What the value that a thread sleeps on, and the memory around it, suggest. A condition variable
/// can have any value by chance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// Nothing.
    Other,
    /// 2 is "locked, with waiters" to the mutexes of glibc, Rust and many more. glibc's owner is 8
    /// bytes on.
    Two,
    /// 3 is what glibc's readers and writers sleep on while a writer has the lock.
    Three,
    /// The word is the owner's thread id: a robust or priority-inheritance mutex.
    Owned,
    /// musl's default mutex, which names no owner. The futex is 4 bytes into it.
    MuslMutex,
    /// Any other mutex of musl's. The word, 4 bytes into it, is the owner's thread id.
    MuslOwned,
    /// musl's reader-writer lock. Both sides sleep on its first word.
    MuslRwlock,
    /// One of musl's own locks, such as `malloc`'s. The word counts the threads that want it.
    MuslInternal,
    /// A POSIX semaphore, of either libc. It may be a lock, or hand out work.
    Semaphore,
    /// parking_lot's mutex. Its threads sleep on futexes of their own, and the address is the lock's.
    ParkedMutex,
    /// Its reader-writer lock, wanted for reading.
    ParkedRead,
    /// The same, for writing.
    ParkedWrite,
}

impl Shape {
    /// Whether it is one of parking_lot's.
    #[inline(always)]
    pub const fn is_parked(self) -> bool {
        matches!(
            self,
            Self::ParkedMutex | Self::ParkedRead | Self::ParkedWrite
        )
    }

    /// Whether it says by itself that the futex is likely to be a lock.
    #[inline(always)]
    pub const fn suggests_lock(self) -> bool {
        !matches!(self, Self::Other | Self::Semaphore)
    }
}

/// A futex's address and [`Shape`]. Zero stands for none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Futex(pub u64);

impl Futex {
    /// The shape is in the top byte, which is no part of an address.
    const SHAPE_SHIFT: u32 = 56;
    const ADDRESS: u64 = (1 << Self::SHAPE_SHIFT) - 1;

    /// The futex at `address`.
    pub const fn new(address: u64, shape: Shape) -> Self {
        Self((shape as u64) << Self::SHAPE_SHIFT | address & Self::ADDRESS)
    }

    /// Its address.
    pub const fn address(self) -> u64 {
        self.0 & Self::ADDRESS
    }

    /// Its shape.
    pub const fn shape(self) -> Shape {
        match self.0 >> Self::SHAPE_SHIFT & 15 {
            1 => Shape::Two,
            2 => Shape::Three,
            3 => Shape::Owned,
            4 => Shape::MuslMutex,
            5 => Shape::MuslOwned,
            6 => Shape::MuslRwlock,
            7 => Shape::MuslInternal,
            8 => Shape::Semaphore,
            9 => Shape::ParkedMutex,
            10 => Shape::ParkedRead,
            11 => Shape::ParkedWrite,
            _ => Shape::Other,
        }
    }

    /// The start of glibc's `pthread_rwlock_t`, if it is one: its two futexes are at 8 and 12.
    pub const fn rwlock(self) -> u64 {
        (self.address() & !7).wrapping_sub(8)
    }

    /// The start of the lock that its shape suggests.
    pub const fn lock(self) -> u64 {
        match self.shape() {
            Shape::Three => self.rwlock(),
            Shape::MuslMutex | Shape::MuslOwned => self.address().wrapping_sub(4),
            _ => self.address(),
        }
    }

    /// The address of the word that [`owner_in`] finds the holder in, if it is the lock that its
    /// shape suggests.
    pub const fn owner_word(self) -> Option<u64> {
        match self.shape() {
            Shape::Two => Some(self.address() + 8),
            Shape::Three => Some(self.rwlock().wrapping_add(24)),
            Shape::Owned | Shape::MuslOwned => Some(self.address()),
            _ => None,
        }
    }
}

/// The thread id in an owner word, without the kernel's two flags.
pub const fn owner_in(word: u32) -> u32 {
    word & 0x3fff_ffff
}
