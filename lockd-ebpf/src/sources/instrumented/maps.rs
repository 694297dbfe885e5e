//! This source's maps of processes and locks. The daemon sets their sizes.

use aya_ebpf::Global;
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use lockd_common::losses::Loss;
use lockd_common::process::{Image, LockKey, Process};
use lockd_common::sources::instrumented::{ClassId, ID, LockCounts, ProcessState, TOO_MANY_LOCKS};

use crate::kernel::bpf;
use crate::kernel::maps::{borrow, insert_blank, lose};
use crate::state::processes;

#[map]
static ARENA_OWNERS: HashMap<Image, ProcessState> = HashMap::with_max_entries(1, 0);
#[map]
static LOCKS: HashMap<LockKey, LockCounts> = HashMap::with_max_entries(1, 0);
/// How many entries of that one process may have.
#[unsafe(no_mangle)]
static LOCK_SHARE: Global<u32> = Global::new(0);

#[inline(always)]
pub fn state<'a>(process: &Process) -> Option<&'a mut ProcessState> {
    borrow(ARENA_OWNERS.get_ptr_mut(&process.image))
}

#[inline(never)]
pub fn state_made_if_need_be<'a>(process: &mut Process) -> Option<&'a mut ProcessState> {
    insert_blank(&ARENA_OWNERS, &process.image);
    let Some(state) = state(process) else {
        lose(Loss::PROCESSES);
        return None;
    };
    processes::add_source(process, ID);
    Some(state)
}

#[inline(always)]
pub fn forget(image: &Image) {
    let _ = ARENA_OWNERS.remove(image);
}

/// The counts of a class, made if need be.
#[inline(never)]
pub fn counts<'a>(process: &Process, class: ClassId) -> Option<&'a mut LockCounts> {
    let key = LockKey {
        image: process.image,
        lock: class.0.into(),
    };
    borrow(LOCKS.get_ptr_mut(&key)).or_else(|| {
        let state = state(process)?;
        if state.locks < LOCK_SHARE.load().into() && insert_blank(&LOCKS, &key) {
            bpf::add(&mut state.locks, 1);
        }
        let counts = borrow(LOCKS.get_ptr_mut(&key));
        if counts.is_none() {
            lose(TOO_MANY_LOCKS);
        }
        counts
    })
}
