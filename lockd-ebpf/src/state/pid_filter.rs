//! Tells most bystanders from traced processes without a call. See `lockd_common::pid_filter`.

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use lockd_common::pid_filter::{WORDS, place_of};

use crate::kernel::{bpf, maps};

#[map]
static PID_FILTER: Array<u64> = Array::with_max_entries(WORDS, 0);

#[inline(always)]
pub fn has(pid: u32) -> bool {
    let (index, bit) = place_of(pid);
    PID_FILTER.get(index).is_some_and(|word| word & bit != 0)
}

#[inline(always)]
pub fn add(pid: u32) {
    let (index, bit) = place_of(pid);
    if let Some(word) = maps::borrow(PID_FILTER.get_ptr_mut(index)) {
        bpf::set_bits(word, bit);
    }
}

#[inline(always)]
pub fn remove(pid: u32) {
    let (index, bit) = place_of(pid);
    if let Some(word) = maps::borrow(PID_FILTER.get_ptr_mut(index)) {
        bpf::keep_bits(word, !bit);
    }
}
