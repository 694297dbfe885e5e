//! How the kernel programs and the daemon refer to a source of waits.

/// A source's number, from 1 to [`SourceId::MOST`]. Zero stands for none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[repr(transparent)]
pub struct SourceId(pub u32);

impl SourceId {
    /// No source: what all of them share.
    pub const NONE: Self = Self(0);
    /// The greatest number.
    pub const MOST: u32 = 31;

    /// Its bit in a set of sources.
    #[inline(always)]
    pub const fn bit(self) -> u32 {
        1 << self.0
    }
}
