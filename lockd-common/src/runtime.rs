//! What the sources for language runtimes share: how to find a runtime's own record of a thread, and
//! its own frames.
//!
//! Code that both the kernel programs and the daemon run takes a `read`, which gives the eight bytes
//! at an address of the process.

use crate::settings::ABSENT;

/// The most frames of a runtime's that are taken.
pub const FRAMES: usize = 64;

/// Innermost first, up to a zero. [`Walk::how`] says what they are.
pub type Frames = [u64; FRAMES];

/// Return addresses, by the chain of frame pointers.
pub const FRAME_POINTERS: u32 = 1;
/// A [`pack`]ed word for each node of a linked list.
pub const LIST: u32 = 2;
/// The three words at [`Walk::first`], from which the daemon can walk the copy of the stack.
pub const ANCHOR: u32 = 3;

/// The place of a field in a structure, or in another that it points to.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Path {
    /// The offset of that pointer, or [`ABSENT`].
    pub via: u32,
    /// The offset of the field.
    pub at: u32,
}

impl Path {
    /// A field of the structure itself.
    pub const fn direct(at: u32) -> Self {
        Self { via: ABSENT, at }
    }

    /// Its address, in the structure at `base`.
    #[inline(always)]
    pub fn from(self, base: u64, read: impl Fn(u64) -> Option<u64>) -> Option<u64> {
        let holder = match self.via {
            ABSENT => base,
            via => read(past(base, via))?,
        };
        Some(past(holder, self.at))
    }
}

/// How to walk a runtime's frames. The daemon fills it in.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Walk {
    /// [`FRAME_POINTERS`], [`LIST`] or [`ANCHOR`]. Zero for a process without a runtime.
    pub how: u32,
    /// In a node: the pointer to the next.
    pub next: u32,
    /// In a node: the pointer to its code.
    pub code: u32,
    /// In a node: the pointer to an instruction inside that.
    pub position: u32,
    /// In the runtime's record of a thread: the thread's id.
    pub tid: Path,
    /// In that record: the pointer to the first node, or the anchor.
    pub first: Path,
}

/// The runtime of a watched process.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Runtime {
    /// How to walk its frames.
    pub walk: Walk,
    /// Where a thread's pointer to its record is, from its thread pointer. Zeros until that is found.
    /// Of two, one may be null at times.
    pub slots: [u64; 2],
    /// How often it has been looked for in vain.
    pub searches: u64,
    /// When a sample last woke the daemon.
    pub woke_daemon_at: u64,
}

/// After so many searches, the slot is looked for only now and then.
pub const EAGER_SEARCHES: u64 = 256;

/// The address of a field.
#[inline(always)]
pub const fn past(base: u64, offset: u32) -> u64 {
    base.wrapping_add(offset as u64)
}

/// A pointer without the tags in its low bits.
#[inline(always)]
pub const fn untagged(pointer: u64) -> u64 {
    pointer & 0xffff_ffff_fff8
}

/// A pointer to code and one to an instruction inside it, in one word.
#[inline(always)]
pub fn pack(code: u64, position: u64) -> u64 {
    untagged(code) | (position.wrapping_sub(untagged(code)) / 2).min(0xffff) << 48
}

/// The code of a [`pack`]ed word, and the offset of the instruction in it.
pub const fn unpack(word: u64) -> (u64, u64) {
    (untagged(word), (word >> 48) * 2)
}

/// Eight bytes of text, as a `read` gives them.
pub const fn text(bytes: &[u8; 8]) -> u64 {
    u64::from_le_bytes(*bytes)
}

crate::plain_data!(Walk);
