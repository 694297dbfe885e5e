//! The kinds of lock that a futex can be.

use crate::model::{Api, Guards, Holder, Kind, Role, Shows};

/// Where stacks disagree about one futex, the later variant wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FutexKind {
    /// It may be a lock, or an idle wait.
    Unclassified,
    /// It behaves as a mutex does, and nothing says whose.
    FutexMutex,
    /// One that is used as a lock.
    Semaphore,
    LibcLock,
    /// The one of libc's that guards its heap.
    MallocLock,
    PthreadMutex,
    /// musl's, whose readers and writers sleep on one word.
    PthreadRwlock,
    PthreadRwlockRead,
    PthreadRwlockWrite,
    StdMutex,
    StdRwlockRead,
    StdRwlockWrite,
    ParkingLotMutex,
    ParkingLotRwlockRead,
    ParkingLotRwlockWrite,
}

impl FutexKind {
    const fn traits(self) -> (&'static str, Role, Api) {
        match self {
            Self::Unclassified => ("unclassified", Role::MaybeIdle, Api::Other),
            Self::FutexMutex => ("futex_mutex", Role::Exclusive, Api::Other),
            Self::Semaphore => ("semaphore", Role::Exclusive, Api::Other),
            Self::LibcLock | Self::MallocLock => ("libc_lock", Role::Exclusive, Api::Other),
            Self::PthreadMutex => ("pthread_mutex", Role::Exclusive, Api::Pthread),
            Self::PthreadRwlock => ("pthread_rwlock", Role::ReaderOrWriter, Api::Pthread),
            Self::PthreadRwlockRead => ("pthread_rwlock_read", Role::Reader, Api::Pthread),
            Self::PthreadRwlockWrite => ("pthread_rwlock_write", Role::Writer, Api::Pthread),
            Self::StdMutex => ("std_mutex", Role::Exclusive, Api::Other),
            Self::StdRwlockRead => ("std_rwlock_read", Role::Reader, Api::Other),
            Self::StdRwlockWrite => ("std_rwlock_write", Role::Writer, Api::Other),
            Self::ParkingLotMutex => ("parking_lot_mutex", Role::Exclusive, Api::Other),
            Self::ParkingLotRwlockRead => ("parking_lot_rwlock_read", Role::Reader, Api::Other),
            Self::ParkingLotRwlockWrite => ("parking_lot_rwlock_write", Role::Writer, Api::Other),
        }
    }

    pub const fn label(self) -> &'static str {
        self.traits().0
    }

    pub const fn api(self) -> Api {
        self.traits().2
    }

    pub fn is_glibc_rwlock(self) -> bool {
        matches!(self, Self::PthreadRwlockRead | Self::PthreadRwlockWrite)
    }

    pub fn described(self) -> Kind {
        let holder = if self == Self::Unclassified {
            Holder::Unseen
        } else {
            Holder::AtRelease
        };
        Kind {
            label: self.label().into(),
            role: self.traits().1,
            api: self.api(),
            guards: match self {
                Self::MallocLock => Guards::Heap,
                Self::Semaphore => Guards::Semaphore,
                _ => Guards::Data,
            },
            cure: None,
            shows: Shows {
                holder,
                acquisitions: false,
            },
        }
    }
}
