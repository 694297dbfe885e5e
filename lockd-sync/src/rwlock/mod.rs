//! The reader-writer algorithms, and the front that makes a lock of any of them.

mod algorithm;
mod lock;
mod raw;
mod raw_upgrade;
pub(crate) mod reader_first;
pub(crate) mod recursive;
pub(crate) mod sleeping;
pub(crate) mod ticket;
mod ticket_counts;
mod upgradable;

pub use algorithm::{
    Access, Downgrade, Nested, Read, RwAlgorithm, TimedAccess, Upgradable, Upgrade, Write,
};
pub use lock::{
    MappedReadGuard, MappedWriteGuard, ReadGuard, SharedLock, UpgradableReadGuard, WriteGuard,
};
pub use reader_first::ReaderFirst;
pub use recursive::Recursive;
pub use sleeping::Sleeping;
pub use ticket::TicketRw;
