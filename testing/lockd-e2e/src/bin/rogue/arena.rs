//! Finds this process's arena as a stray pointer would, with no help from the recorder.

use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{fs, ptr, slice};

use lockd_common::arena::{CELL_BYTES, HEADER_CELLS, Header, MAGIC, MAX_CELLS};

pub type Words = [AtomicU64; CELL_BYTES / 8];

pub struct Arena(&'static [Words]);

impl Arena {
    pub fn own() -> Self {
        let maps = fs::read_to_string("/proc/self/maps").unwrap();
        let writable = maps.lines().filter(|line| line.contains(" rw-p "));
        let mut pages = writable.flat_map(|line| {
            let mut bounds = line.split(['-', ' ']);
            let mut bound = || usize::from_str_radix(bounds.next().unwrap(), 16).unwrap();
            let (start, end) = (bound(), bound());
            (start..=end.saturating_sub(MAX_CELLS * CELL_BYTES)).step_by(4096)
        });
        // SAFETY: each page is mapped, with room for a whole arena after it, and stays so.
        let cells = |page| unsafe {
            slice::from_raw_parts(ptr::with_exposed_provenance::<Words>(page), MAX_CELLS)
        };
        let base = pages.find(|&page| cells(page)[0][0].load(Relaxed) == MAGIC);
        Self(cells(base.unwrap()))
    }

    pub fn header(&self) -> &'static Header<AtomicU64> {
        // SAFETY: the arena starts with one.
        unsafe { &*self.0.as_ptr().cast() }
    }

    /// The cells in use, without the header.
    pub fn cells(&self) -> &'static [Words] {
        &self.0[HEADER_CELLS..self.header().cells.load(Relaxed) as usize]
    }

    /// Those whose first word is `cell_type`.
    pub fn of_type(&self, cell_type: u64) -> impl Iterator<Item = &'static Words> {
        let cells = self.cells().iter();
        cells.filter(move |cell| cell[0].load(Relaxed) == cell_type)
    }

    /// Maps a file over it, and touches none of that.
    pub fn replace_with(&self, path: &str) {
        let file = fs::File::open(path).unwrap();
        let (length, flags) = (
            file.metadata().unwrap().len(),
            libc::MAP_PRIVATE | libc::MAP_FIXED,
        );
        let start = self.0.as_ptr().cast_mut().cast();
        // SAFETY: the program takes no lock after this.
        let mapped = unsafe {
            libc::mmap(
                start,
                length as usize,
                libc::PROT_READ | libc::PROT_WRITE,
                flags,
                file.as_raw_fd(),
                0,
            )
        };
        assert_eq!(mapped, start);
    }

    /// Takes `count` more cells into use.
    pub fn grow(&self, count: usize) -> &'static [Words] {
        let first = self.header().cells.fetch_add(count as u64, Relaxed) as usize;
        &self.0[first..first + count]
    }
}

/// Writes `words` into a cell, from the byte `offset` on.
pub fn write(cell: &Words, offset: usize, words: impl IntoIterator<Item = u64>) {
    std::iter::zip(&cell[offset / 8..], words).for_each(|(word, value)| word.store(value, Relaxed));
}
