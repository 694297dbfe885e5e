//! The ELF notes that describe an instrumented file. `strip` leaves them in place.

/// The owner of lockd's own note.
pub const OWNER: &str = "lockd";
/// The type of the note whose content is the 64-bit link-time address of the anchor: a word that
/// holds the arena's address, or zero until the arena is made.
pub const ANCHOR: u32 = 0x6c6b_0001;
/// The provider of lockd's SDT probes. Each sits on a `nop` and has as its argument the
/// thread's record, or a [`Report`](super::tasks::Report).
pub const PROVIDER: &str = "lockd";
