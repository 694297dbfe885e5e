//! The ways into a map, and the maps that hold nothing of a process. Whatever finds no room is counted.

use aya_ebpf::bindings::BPF_NOEXIST;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{HashMap, PerCpuArray};
use lockd_common::losses::Loss;

use super::bpf;

#[map]
static LOSSES: PerCpuArray<u64> = PerCpuArray::with_max_entries(Loss::SLOTS, 0);
/// Zeros to make new entries from.
#[map]
static BLANK: PerCpuArray<[u64; 128]> = PerCpuArray::with_max_entries(1, 0);
#[map]
static LOOP_STATE: PerCpuArray<u64> = PerCpuArray::with_max_entries(1, 0);

/// Borrows a map's value.
///
/// Other CPUs may use it at the same time. So a count that they share is added to atomically, and
/// any other shared word is only replaced whole, where the last writer may win. The kernel keeps a
/// value's memory valid until the program returns.
#[inline(always)]
pub fn borrow<'a, T>(value: Option<*mut T>) -> Option<&'a mut T> {
    // SAFETY: as above.
    value.map(|value| unsafe { &mut *value })
}

/// A value of all zeros, for one of the layouts of `lockd_common`.
#[inline(always)]
pub fn blank<'a, T: Copy>() -> Option<&'a T> {
    const { assert!(size_of::<T>() <= size_of::<[u64; 128]>()) };
    // SAFETY: it is large enough, nothing writes to it, and the layouts are made of integers.
    BLANK.get_ptr(0).map(|zeros| unsafe { &*zeros.cast() })
}

/// Counts a loss. Returns whether it is the first of its kind on this CPU, and so worth a log line.
#[inline(always)]
pub fn lose(loss: Loss) -> bool {
    borrow(LOSSES.get_ptr_mut(loss.0)).is_some_and(|count| bpf::add(count, 1) == 0)
}

/// Adds a value of all zeros. Returns whether the key was new, and there was room.
#[inline(always)]
pub fn insert_blank<K, V: Copy>(map: &HashMap<K, V>, key: &K) -> bool {
    blank::<V>().is_some_and(|zeros| map.insert(key, zeros, BPF_NOEXIST.into()).is_ok())
}

/// A word for the state of a loop. On the stack, the verifier would follow its value round by round.
/// It is this CPU's, so only a program that runs with interrupts off may use it.
#[inline(always)]
pub fn loop_state<'a>() -> Option<&'a mut u64> {
    borrow(LOOP_STATE.get_ptr_mut(0))
}
