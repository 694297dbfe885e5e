//! Why the kernel programs left something out.

use crate::source::SourceId;

/// An index into the map of drops. Each source has a few of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Loss(pub u32);

impl Loss {
    const PER_SOURCE: u32 = 8;
    /// How many the map has room for.
    pub const SLOTS: u32 = (SourceId::MOST + 1) * Self::PER_SOURCE;

    /// The ring buffer was full.
    pub const RING_FULL: Self = Self::of(SourceId::NONE, 0);
    /// The map of processes was.
    pub const PROCESSES: Self = Self::of(SourceId::NONE, 1);
    /// The map of threads was, or the process had used its share.
    pub const THREADS: Self = Self::of(SourceId::NONE, 2);
    /// A thread held more locks than its state has room for.
    pub const NESTED: Self = Self::of(SourceId::NONE, 3);
    /// A stack found its part of the ring buffer full.
    pub const STACKS: Self = Self::of(SourceId::NONE, 4);
    /// The kernel did not report a switch to a thread, so its time was estimated.
    pub const MISSED_SWITCH: Self = Self::of(SourceId::NONE, 5);
    /// The map of sleeps that sources share was full, or the process had used its share.
    pub const SLEEPS: Self = Self::of(SourceId::NONE, 6);

    /// A source's own reason, counted from zero.
    pub const fn of(source: SourceId, number: u32) -> Self {
        assert!(number < Self::PER_SOURCE);
        Self(source.0 * Self::PER_SOURCE + number)
    }
}
