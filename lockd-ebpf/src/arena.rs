//! Reads the current process's arenas: one thread's record, or all of it before it goes.

use core::mem::offset_of;

use lockd_common::arena::{
    CELL_BYTES, DIRECTORY_CHAINS, Header, Live, MAX_CELLS, RECORD_CELL, Wait, address_of, chain_of,
    tid_of,
};
use lockd_common::events::{CHUNK, CHUNK_CELLS, COPIED, Chunk};
use lockd_common::maps::{ARENAS, Image, Loss, Process, Thread};
use lockd_common::samples::{INVOLVED, Sample};

use crate::maps::{self, EVENTS, setting};
use crate::{bpf, notice, process};

/// With 256 chains, this is room for 49,152 threads whose ids are spread evenly.
const MAX_CHAIN: usize = 192;
/// Waiters are counted inside an interrupt, so only among the newest thousand threads or so.
const COUNTED_IN_CHAIN: usize = 4;
/// Only an arena's first cells may use the last quarter of the ring, so that large arenas cannot
/// push out the notices and the last counts of other processes.
const ASSURED_CELLS: usize = 8 * CHUNK_CELLS;

/// Reads the current thread's record in arena number `arena`, which is at `base`, if it has one.
#[inline(always)]
pub fn read_record(
    base: u64,
    thread: &mut Thread,
    tid: u32,
    arena: usize,
    live: &mut Live,
) -> Option<()> {
    let record = thread.records.get_mut(arena)?;
    let searched = thread.searched.get_mut(arena)?;
    let remembered = *record != 0;
    if !remembered {
        let enrolments = readable(bpf::user(base + offset_of!(Header, enrolments) as u64))?;
        if core::mem::replace(searched, enrolments) == enrolments {
            return None;
        }
        search(base, tid, record);
    }
    if *record == 0 {
        return None;
    }
    let is_record = copy_record(live, *record) && live.cell == RECORD_CELL;
    if is_record && tid_of(live.owner) == tid {
        return Some(());
    }
    (*record, *searched) = (0, 0);
    // A thread that is ending gives its record up, which is no loss.
    if is_record && remembered {
        None
    } else {
        readable(None)
    }
}

#[inline(always)]
fn copy_record(live: &mut Live, address: u64) -> bool {
    let at_once = setting!(user_copy_is_safe) != 0;
    // SAFETY: it is made of words.
    unsafe {
        if at_once {
            bpf::copy_from_user(live, address)
        } else {
            bpf::copy_words_from_user(live, size_of::<Live>(), address) == size_of::<Live>()
        }
    }
}

#[inline(always)]
fn readable<T>(value: Option<T>) -> Option<T> {
    if value.is_none() {
        maps::lose(Loss::UnreadableRecord);
    }
    value
}

/// Walks the chain for `tid`, and leaves in `record` its record's address, or zero.
#[inline(never)]
fn search(base: u64, tid: u32, record: &mut u64) {
    *record = first_in_chain(base, chain_of(tid.into()));
    let owner = |record: u64| bpf::user(record + offset_of!(Live, owner) as u64).map(tid_of);
    // If the chain is longer than this, the caller finds another thread's record and counts a loss.
    bpf::repeat(MAX_CHAIN, |_| {
        if *record == 0 || owner(*record)? == tid {
            return None;
        }
        *record = bpf::user(*record + offset_of!(Live, next) as u64)?;
        Some(())
    });
}

/// Counts, for each lock that the sample holds, the threads whose records say that they wait for it.
#[inline(never)]
pub fn count_waiters(process: &Process, sample: &mut Sample) -> Option<()> {
    let record = maps::borrow(maps::CHOICE.get_ptr_mut(0))?;
    bpf::repeat(ARENAS * DIRECTORY_CHAINS, |index| {
        let base = *process
            .arenas
            .get(bpf::opaque(index / DIRECTORY_CHAINS))
            .filter(|&&base| base != 0)?;
        *record = first_in_chain(base, index % DIRECTORY_CHAINS);
        if *record != 0 {
            bpf::repeat(COUNTED_IN_CHAIN, |_| {
                count_waiter(*record, sample);
                *record = bpf::user(*record + offset_of!(Live, next) as u64)?;
                (*record != 0).then_some(())
            });
        }
        Some(())
    });
    Some(())
}

#[inline(always)]
fn count_waiter(record: u64, sample: &mut Sample) -> Option<()> {
    let read = |field: usize| bpf::user::<u64>(record + (offset_of!(Live, wait) + field) as u64);
    read(offset_of!(Wait, ended)).filter(|&ended| ended == 0)?;
    let address = address_of(read(offset_of!(Wait, mark)).filter(|&mark| mark != 0)?);
    bpf::repeat(sample.count.min(INVOLVED as u64) as usize, |index| {
        let lock = sample.locks.get_mut(index)?;
        lock.waiting += u64::from(lock.address == address);
        Some(())
    });
    Some(())
}

#[inline(always)]
fn first_in_chain(base: u64, chain: usize) -> u64 {
    bpf::user(base + (offset_of!(Header, directory) + chain * size_of::<u64>()) as u64).unwrap_or(0)
}

/// Sends the daemon a copy of every arena. One arena may take half of the ring.
#[inline(never)]
pub fn copy_out(process: &mut Process) {
    process::open_inherited(process);
    bpf::repeat(ARENAS, |arena| {
        let base = *process.arenas.get(arena).filter(|&&base| base != 0)?;
        let Some(cells) = bpf::user::<u64>(base + offset_of!(Header, cells) as u64) else {
            return Some(());
        };
        let cells = cells.min(MAX_CELLS as u64) as usize;
        bpf::repeat(
            cells
                .div_ceil(CHUNK_CELLS)
                .min(setting!(ring_bytes) as usize / 2 / size_of::<Chunk>()),
            |chunk| send_chunk(&process.image, arena, base, chunk * CHUNK_CELLS, cells),
        );
        notice::send(COPIED, &process.image, arena as u64, cells as u64);
        Some(())
    });
}

#[inline(always)]
fn send_chunk(image: &Image, arena: usize, base: u64, first: usize, total: usize) -> Option<()> {
    let allowed = first < ASSURED_CELLS || maps::ring_is_below(3);
    let Some(mut entry) = allowed.then(|| EVENTS.reserve::<Chunk>(0)).flatten() else {
        maps::lose(Loss::RingFull);
        return None;
    };
    // SAFETY: it is made of integers, and the daemon reads only the cells that are filled.
    let chunk = unsafe { entry.assume_init_mut() };
    let cells = total.saturating_sub(first).min(CHUNK_CELLS);
    (chunk.event, chunk.image, chunk.arena) = (CHUNK, *image, arena as u64);
    (chunk.first, chunk.cells) = (first as u64, cells as u64);
    let (length, from) = (cells * CELL_BYTES, base + (first * CELL_BYTES) as u64);
    let at_once = setting!(user_copy_is_safe) != 0;
    // SAFETY: they are bytes, and they follow whole words.
    let filled = unsafe {
        if at_once {
            let bytes = chunk.bytes.get_mut(..bpf::opaque(length));
            bytes.is_some_and(|bytes| bpf::copy_from_user(bytes, from))
        } else {
            bpf::copy_words_from_user(&mut chunk.bytes, length, from) == length
        }
    };
    if filled {
        entry.submit(0);
    } else {
        entry.discard(0);
    }
    Some(())
}
