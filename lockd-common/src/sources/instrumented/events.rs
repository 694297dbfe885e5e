//! This source's events in the ring buffer.

use super::arena::CELL_BYTES;
use crate::events::Header;

/// An [`Opened`].
pub const OPENED: u32 = 1;
/// A [`Chunk`].
pub const CHUNK: u32 = 2;
/// A [`Copied`].
pub const COPIED: u32 = 3;

/// How many cells a [`Chunk`] has room for.
pub const CHUNK_CELLS: usize = 16;

/// The image has a new arena, whose counts are all zero.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Opened {
    /// [`OPENED`].
    pub header: Header,
    /// The number of the arena.
    pub arena: u64,
    /// Its address.
    pub base: u64,
}

/// A piece of the copy of an arena that is made just before its memory goes.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Chunk {
    /// [`CHUNK`].
    pub header: Header,
    /// The number of the arena.
    pub arena: u64,
    /// The index of the first cell here.
    pub first: u64,
    /// How many cells of `bytes` are filled.
    pub cells: u64,
    /// The cells.
    pub bytes: [u8; CHUNK_CELLS * CELL_BYTES],
}

/// The chunks of an arena have all been sent.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Copied {
    /// [`COPIED`].
    pub header: Header,
    /// The number of the arena.
    pub arena: u64,
    /// How many cells it had.
    pub cells: u64,
}

crate::plain_data!(Opened, Chunk, Copied);
