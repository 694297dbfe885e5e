//! This source's maps. The daemon sets their sizes. Those of goroutines are keyed by the address of
//! the `g`.

use aya_ebpf::Global;
use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{HashMap, LruHashMap};
use lockd_common::process::{Image, LockKey, Process};
use lockd_common::selectors::ExeKey;
use lockd_common::sources::go::{Brief, End, History, ProcessState, Waiter};

use crate::kernel::maps::borrow;

#[map]
pub static GO_PROCESSES: HashMap<Image, ProcessState> =
    HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

/// The files that are probed for all their processes, with offsets in place of addresses.
#[map]
pub static GO_PROGRAMS: HashMap<ExeKey, ProcessState> = HashMap::with_max_entries(1, 0);

#[map]
pub static GO_ENDS: LruHashMap<Image, End> = LruHashMap::with_max_entries(1, 0);

#[map]
pub static GO_BRIEF: LruHashMap<ExeKey, Brief> = LruHashMap::with_max_entries(1, 0);

#[map]
pub static GO_WAITERS: HashMap<LockKey, Waiter> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

#[map]
pub static GO_HISTORIES: LruHashMap<LockKey, History> = LruHashMap::with_max_entries(1, 0);

/// By lock: the length of its latest holds, as far back as no timer interrupt has found their holders running.
#[map]
pub static GO_UNTICKED: LruHashMap<LockKey, u64> = LruHashMap::with_max_entries(1, 0);

/// How many waiters one process may have.
#[unsafe(no_mangle)]
pub static GO_WAITER_SHARE: Global<u32> = Global::new(0);

#[inline(always)]
pub fn key(image: Image, goroutine: u64) -> LockKey {
    LockKey {
        image,
        lock: goroutine,
    }
}

#[inline(always)]
pub fn state<'a>(process: &Process) -> Option<&'a mut ProcessState> {
    borrow(GO_PROCESSES.get_ptr_mut(&process.image))
}

#[inline(always)]
pub fn waiter<'a>(image: Image, goroutine: u64) -> Option<&'a mut Waiter> {
    borrow(GO_WAITERS.get_ptr_mut(key(image, goroutine)))
}

#[inline(always)]
pub fn history<'a>(process: &Process, goroutine: u64) -> Option<&'a mut History> {
    borrow(GO_HISTORIES.get_ptr_mut(key(process.image, goroutine)))
}
