//! This source's events in the ring buffer.

use super::arena::CELL_BYTES;
use super::tasks::Report;
use crate::absences::Absences;
use crate::events::Header;

/// An [`Opened`].
pub const OPENED: u32 = 1;
/// A [`Chunk`].
pub const CHUNK: u32 = 2;
/// A [`Copied`].
pub const COPIED: u32 = 3;
/// A [`Reported`], and its [`TaskStack`] if there was room.
pub const REPORTED: u32 = 4;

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

/// How many pages of a task's stack are copied. The first is only the part above the stack pointer.
pub const TASK_STACK_PAGES: usize = 3;

/// A task's [`Report`], with what the kernel knows of its thread.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Reported {
    /// [`REPORTED`].
    pub header: Header,
    /// The number of the arena.
    pub arena: u64,
    /// As the process made it.
    pub report: Report,
    /// The thread's id in its own namespace.
    pub tid: u64,
    /// Its latest times off a CPU.
    pub absences: Absences,
}

/// Where a task made its report.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct TaskStack {
    /// As in a [`Sample`](crate::samples::Sample).
    pub registers: [u64; 4],
    /// Whole pages, from the one that has the stack pointer. One that could not be read is zeros.
    pub pages: [[u8; 4096]; TASK_STACK_PAGES],
}

crate::plain_data!(Opened, Chunk, Copied, Reported, TaskStack);
