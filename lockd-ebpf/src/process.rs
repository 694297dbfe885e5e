//! Changes to the map of watched processes, for the hooks and for the daemon alike.

use core::mem::offset_of;

use lockd_common::arena::Header;
use lockd_common::events::{OPENED, REMAPPED};
use lockd_common::maps::{ARENAS, Image, Loss, Process};

use crate::maps::{self, PROCESSES};
use crate::task::Task;
use crate::{bpf, notice, sieve};

/// A compiler of machine code maps pages all the time, and must not fill the ring.
const REMAPPED_EVERY_NS: u64 = 1_000_000;

/// Makes an entry without flags. `mode` says whether it may replace one.
#[inline(always)]
pub fn insert<'a>(image: Image, mode: u32) -> Option<&'a mut Process> {
    let pid = image.pid as u32;
    PROCESSES
        .insert(pid, maps::blank::<Process>()?, mode.into())
        .ok()?;
    let process = maps::borrow(PROCESSES.get_ptr_mut(pid))?;
    process.image = image;
    sieve::add(pid);
    Some(process)
}

#[inline(always)]
pub fn remove(pid: u32) {
    sieve::remove(pid);
    let _ = PROCESSES.remove(pid);
}

/// Returns the arena's number plus one, or zero if it is known already or there is no room.
#[inline(never)]
pub fn add_arena(process: &mut Process, base: u64) -> u64 {
    for arena in 0..ARENAS {
        match bpf::exchange(&mut process.arenas[arena], 0, base) {
            0 => return arena as u64 + 1,
            known if known == base => return 0,
            _ => {}
        }
    }
    maps::lose(Loss::Arenas);
    0
}

/// The current process has an arena whose counts began at zero. Returns whether that is news.
#[inline(always)]
pub fn open_arena(process: &mut Process, base: u64) -> bool {
    let added = add_arena(process, base);
    if added != 0 {
        // The daemon reads the mappings on this notice.
        process.code_pages = Task::current().code_pages();
        notice::send(OPENED, &process.image, added - 1, base);
    }
    added != 0
}

/// Opens those copies of its parent's arenas that the current process has made its own.
#[inline(always)]
pub fn open_inherited(process: &mut Process) {
    if process.inherited.iter().fold(0, |any, base| any | base) != 0 {
        open_those_that_name_it(process);
    }
}

#[inline(never)]
fn open_those_that_name_it(process: &mut Process) {
    let pid = u64::from(Task::current().own_pid());
    bpf::repeat(ARENAS, |index| {
        let base = *process.inherited.get(index)?;
        if base != 0 && bpf::user(base + offset_of!(Header, pid) as u64) == Some(pid) {
            open_arena(process, base);
            *process.inherited.get_mut(bpf::opaque(index))? = 0;
        }
        Some(())
    });
}

/// Tells the daemon if the current task has loaded code, while that can still be looked at.
#[inline(always)]
pub fn note_new_code(process: &mut Process, task: Task, now: u64) {
    let pages = task.code_pages();
    if pages != process.code_pages && now.wrapping_sub(process.remapped_at) > REMAPPED_EVERY_NS {
        process.code_pages = pages;
        // Otherwise the daemon has had no reason to read its mappings.
        if process.arenas[0] | process.futexes != 0 {
            process.remapped_at = now;
            notice::send(REMAPPED, &process.image, 0, 0);
        }
    }
}
