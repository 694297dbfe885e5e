//! Creates the process's arena before `main`, and hands out its cells.

use std::ptr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use lockd_common::announce;
use lockd_common::arena::{CELL_BYTES, HEADER_CELLS, Header, MAGIC, MAX_CELLS, VERSION};

use crate::anchor::{self, ANCHOR};
use crate::os;

/// The sizes to try, for a process with a tight limit on its address space.
const CAPACITIES: [usize; 2] = [MAX_CELLS, MAX_CELLS / 64];
/// The fallback when `mmap` fails: a header with no cells, which counts what goes unrecorded.
// SAFETY: zeros are a valid header.
static HEADER_ONLY: Header<AtomicU64> = unsafe { std::mem::zeroed() };

#[derive(Clone, Copy)]
pub struct Arena(usize);

impl Arena {
    pub fn existing() -> Option<Self> {
        // Acquire: pairs with the exchange in `create`, which follows the header's stores.
        Some(Self(ANCHOR.load(Acquire))).filter(|arena| arena.0 != 0)
    }

    /// The arena, or `None` if no memory could be mapped for it. The first call creates it, with
    /// system calls. That call is the recorder's constructor's, or an earlier one.
    pub fn get() -> Option<Self> {
        let arena = Self::existing().unwrap_or_else(Self::create);
        (!ptr::eq(arena.header(), &HEADER_ONLY)).then_some(arena)
    }

    #[cold]
    fn create() -> Self {
        anchor::emit_note();
        let reserved = CAPACITIES
            .into_iter()
            .find_map(|cells| Some((os::reserve(cells * CELL_BYTES)?, cells)));
        let header_only = ptr::from_ref(&HEADER_ONLY).expose_provenance();
        let (base, capacity) = reserved.unwrap_or((header_only, HEADER_CELLS));
        let header = Self(base).header();
        header.magic.store(MAGIC, Relaxed);
        header.version.store(VERSION, Relaxed);
        header.capacity.store(capacity as u64, Relaxed);
        header.pid.store(os::pid(), Relaxed);
        header.cells.store(HEADER_CELLS as u64, Relaxed);
        // AcqRel: publishes this header to `existing`, or receives the winner's.
        let race = ANCHOR.compare_exchange(0, base, AcqRel, Acquire);
        let arena = Self(race.err().unwrap_or(base));
        // A thread that lost the race announces the arena too, since the winner may have been
        // preempted before its own announcement.
        os::announce(announce::OPENED, arena.0);
        if race.is_err() && reserved.is_some() {
            // SAFETY: this mapping was never published.
            unsafe { os::unmap(base, capacity * CELL_BYTES) };
        }
        arena
    }

    pub fn header(self) -> &'static Header<AtomicU64> {
        // SAFETY: a published arena is never unmapped, and zeros are a valid header.
        unsafe { &*ptr::with_exposed_provenance(self.0) }
    }

    pub fn base(self) -> usize {
        self.0
    }

    fn cell(self, index: u64) -> *mut u8 {
        ptr::with_exposed_provenance_mut(self.0 + index as usize * CELL_BYTES)
    }

    /// Zeroed, aligned room for `bytes`, which lives as long as the process.
    pub fn allocate(self, bytes: usize) -> Option<*mut u8> {
        let cells = bytes.div_ceil(CELL_BYTES) as u64;
        let grow = |used: u64| {
            Some(used + cells).filter(|&end| end <= self.header().capacity.load(Relaxed))
        };
        let first = self
            .header()
            .cells
            .fetch_update(Relaxed, Relaxed, grow)
            .ok()?;
        for cell in first..first + cells {
            // SAFETY: the cells are this thread's. The kernel can only read a page that is present.
            unsafe {
                let words = self.cell(cell).cast::<AtomicU64>();
                (*words).store(0, Relaxed);
                (*words.byte_add(CELL_BYTES).sub(1)).store(0, Relaxed);
            }
        }
        Some(self.cell(first))
    }

    /// A zeroed cell.
    ///
    /// # Safety
    ///
    /// `T` is one of the arena's layouts, over `AtomicU64`.
    pub unsafe fn new_cell<T>(self) -> Option<&'static T> {
        // SAFETY: zeros are a valid value of every layout.
        self.allocate(size_of::<T>())
            .map(|cell| unsafe { &*cell.cast() })
    }

    /// Every cell whose first word is `cell_type`.
    ///
    /// # Safety
    ///
    /// `T` is the layout of that type, over `AtomicU64`.
    pub unsafe fn cells<T: 'static>(self, cell_type: u64) -> impl Iterator<Item = &'static T> {
        (HEADER_CELLS as u64..self.header().cells.load(Relaxed)).filter_map(move |index| {
            let cell = self.cell(index);
            // SAFETY: every cell starts with an atomic word, and the caller vouches for the rest.
            // Acquire: pairs with the store that publishes a cell.
            unsafe {
                ((*cell.cast::<AtomicU64>()).load(Acquire) == cell_type).then(|| &*cell.cast())
            }
        })
    }
}

/// Adds to a word that only this thread writes, without the cost of an atomic instruction.
#[inline(always)]
pub fn add(word: &AtomicU64, amount: u64) -> u64 {
    let sum = word.load(Relaxed).wrapping_add(amount);
    word.store(sum, Relaxed);
    sum
}
