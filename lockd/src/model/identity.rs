//! The three ways in which a lock is told from others.

use lockd_common::process::Image;
use lockd_common::sleeps::SharedLock;
use lockd_common::source::SourceId;

use super::kind::{Kind, Role};

/// One lock. Two threads wait for the same lock if these are equal, whatever their processes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum LockId {
    /// In the memory of one image.
    Private { image: Image, address: u64 },
    /// In a file, or in memory that processes share, which each may map at another address.
    Shared(SharedLock),
    /// A lock on a range of a file, by what the kernel's list says of it and of its holder.
    Listed(u64),
}

impl LockId {
    /// The lock that these counts of `image` are about, which that has at `address`.
    pub fn of(image: Image, address: u64, shared: SharedLock) -> Self {
        match shared.inode {
            0 => Self::Private { image, address },
            _ => Self::Shared(shared),
        }
    }
}

/// The locks of one image that a source counts together: one futex, say, or all that share a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LockClass {
    pub source: SourceId,
    /// It means something only to that source.
    pub key: u64,
}

/// The labels of a series. The classes that share them are summed, across processes.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Labels {
    pub service: String,
    pub lock: String,
    pub kind: Kind,
}

impl Labels {
    /// What the two sides of a reader-writer lock have in common.
    pub fn family(&self) -> (&str, &str, &str) {
        (&self.service, &self.lock, self.kind.algorithm())
    }

    pub fn is_one_side(&self) -> bool {
        matches!(self.kind.role, Role::Reader | Role::Writer)
    }
}
