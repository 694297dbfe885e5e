//! Follows a process's arenas from their first count to their last copy.

use core::mem::offset_of;

use lockd_common::arena::{self, CELL_BYTES, MAX_CELLS};
use lockd_common::events::Header;
use lockd_common::losses::Loss;
use lockd_common::process::{ANNOUNCED_LATE, Image, Process};
use lockd_common::sources::instrumented::events::{
    CHUNK, CHUNK_CELLS, COPIED, Chunk, Copied, OPENED, Opened,
};
use lockd_common::sources::instrumented::{ARENAS, ID, ProcessState, TOO_MANY_ARENAS};

use super::maps::{state, state_made_if_need_be};
use crate::events::{self, EVENTS};
use crate::kernel::settings::setting;
use crate::kernel::task::Task;
use crate::kernel::{bpf, maps};
use crate::state::processes;

/// Only an arena's first cells may use the last quarter of the ring, so that large arenas cannot
/// push out the events and the last counts of other processes.
const ASSURED_CELLS: usize = 8 * CHUNK_CELLS;

#[inline(always)]
pub fn header(kind: u32, image: Image) -> Header {
    let source = ID;
    Header {
        source,
        kind,
        image,
    }
}

/// Returns the arena's number plus one, or zero if it is known already or there is no room.
#[inline(never)]
pub fn add(process: &mut Process, base: u64) -> u64 {
    let Some(state) = state_made_if_need_be(process) else {
        return 0;
    };
    process.has_locks = 1;
    // Its spin is its waiting less its time off a CPU, so every switch must be seen.
    if process.traced_since == 0 {
        events::announce(process, ANNOUNCED_LATE);
        processes::trace(process, bpf::now());
    }
    for arena in 0..ARENAS {
        match bpf::exchange(&mut state.arenas[arena], 0, base) {
            0 => return arena as u64 + 1,
            known if known == base => return 0,
            _ => {}
        }
    }
    maps::lose(TOO_MANY_ARENAS);
    0
}

/// The current process has an arena whose counts began at zero. Returns whether that is news.
#[inline(always)]
pub fn open(process: &mut Process, base: u64) -> bool {
    let Some(arena) = add(process, base).checked_sub(1) else {
        return false;
    };
    // The daemon reads the mappings on this event.
    process.code_pages = Task::current().code_pages();
    let header = header(OPENED, process.image);
    events::send(&Opened {
        header,
        arena,
        base,
    });
    true
}

#[inline(never)]
pub fn inherit(parent: &Process, child: &mut Process) -> Option<()> {
    let (parent, child) = (state(parent)?, state_made_if_need_be(child)?);
    for index in 0..ARENAS {
        child.inherited[index] = match parent.inherited[index] {
            0 => parent.arenas[index],
            unopened => unopened,
        };
    }
    Some(())
}

/// Opens those copies of its parent's arenas that the current process has made its own.
#[inline(always)]
pub fn open_inherited(process: &mut Process, state: &mut ProcessState) {
    if state.inherited.iter().fold(0, |any, base| any | base) != 0 {
        open_those_that_name_it(process, state);
    }
}

#[inline(never)]
fn open_those_that_name_it(process: &mut Process, state: &mut ProcessState) {
    let pid = u64::from(Task::current().own_pid());
    bpf::repeat(ARENAS, |index| {
        let base = *state.inherited.get(index)?;
        if base != 0 && bpf::user(base + offset_of!(arena::Header, pid) as u64) == Some(pid) {
            open(process, base);
            *state.inherited.get_mut(bpf::opaque(index))? = 0;
        }
        Some(())
    });
}

/// Sends the daemon a copy of every arena. One arena may take half of the ring.
#[inline(never)]
pub fn copy_out(process: &mut Process) {
    let Some(state) = state(process) else {
        return;
    };
    open_inherited(process, state);
    bpf::repeat(ARENAS, |arena| {
        let base = *state.arenas.get(arena).filter(|&&base| base != 0)?;
        let Some(cells) = bpf::user::<u64>(base + offset_of!(arena::Header, cells) as u64) else {
            return Some(());
        };
        let cells = cells.min(MAX_CELLS as u64) as usize;
        bpf::repeat(
            cells
                .div_ceil(CHUNK_CELLS)
                .min(setting!(ring_bytes) as usize / 2 / size_of::<Chunk>()),
            |chunk| send_chunk(&process.image, arena, base, chunk * CHUNK_CELLS, cells),
        );
        events::send(&Copied {
            header: header(COPIED, process.image),
            arena: arena as u64,
            cells: cells as u64,
        });
        Some(())
    });
}

#[inline(always)]
fn send_chunk(image: &Image, arena: usize, base: u64, first: usize, total: usize) -> Option<()> {
    let allowed = first < ASSURED_CELLS || events::ring_is_below(6);
    let Some(mut entry) = allowed.then(|| EVENTS.reserve::<Chunk>(0)).flatten() else {
        maps::lose(Loss::RING_FULL);
        return None;
    };
    // SAFETY: it is made of integers, and the daemon reads only the cells that are filled.
    let chunk = unsafe { entry.assume_init_mut() };
    let cells = total.saturating_sub(first).min(CHUNK_CELLS);
    chunk.header = header(CHUNK, *image);
    chunk.arena = arena as u64;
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
