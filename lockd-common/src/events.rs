//! What the kernel programs send through the ring buffer. Each event starts with its type.

use crate::arena::CELL_BYTES;
use crate::maps::Image;
use crate::selectors::ExeKey;

/// A [`Notice`]: the kernel began to watch an image at an exec or a bell.
pub const STARTED: u64 = 1;
/// A [`Notice`]: the image has a new arena, whose counts are all zero.
pub const OPENED: u64 = 2;
/// A [`Chunk`].
pub const CHUNK: u64 = 3;
/// A [`Notice`]: the chunks of an arena have all been sent.
pub const COPIED: u64 = 4;
/// A [`Notice`]: the image has exited or executed another.
pub const ENDED: u64 = 5;
/// A [`Notice`] without an image: some process moved to another cgroup.
pub const CGROUP_CHANGED: u64 = 6;
/// A [`Notice`]: the kernel began to watch an image that a fork has made.
pub const FORKED: u64 = 7;
/// A [`Notice`]: the image has mapped or unmapped code.
pub const REMAPPED: u64 = 8;

/// How many cells a [`Chunk`] has room for.
pub const CHUNK_CELLS: usize = 16;

/// A step in the life of an image.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Notice {
    /// Which step.
    pub event: u64,
    /// Whose.
    pub image: Image,
    /// For [`OPENED`] and [`COPIED`], the number of the arena. For [`FORKED`], the parent's
    /// [`Image::since`], or zero if the parent is not watched.
    pub arena: u64,
    /// For [`FORKED`], the parent's process id. For [`OPENED`], the arena's address. For
    /// [`COPIED`], how many cells it had. For [`ENDED`], how many futex entries it has made.
    pub value: u64,
    /// The process's flags, if it is still watched.
    pub flags: u64,
    /// The executable.
    pub file: ExeKey,
    /// The executable's file name up to a zero byte, since the process may be gone when this is read.
    pub executable: [u8; 128],
}

/// A piece of the copy of an arena that is made just before its memory goes.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Chunk {
    /// [`CHUNK`].
    pub event: u64,
    /// Whose.
    pub image: Image,
    /// The number of the arena.
    pub arena: u64,
    /// The index of the first cell here.
    pub first: u64,
    /// How many cells of `bytes` are filled.
    pub cells: u64,
    /// The cells.
    pub bytes: [u8; CHUNK_CELLS * CELL_BYTES],
}

crate::plain_data!(Notice, Chunk);
