//! What a switch leaves for the hook that runs next, in the thread that has got the CPU.

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;

use crate::kernel::maps;

#[repr(C)]
pub struct Incoming {
    /// The host's id of the thread that the switch has dealt with, or [`Self::UNKNOWN`].
    pub tid: u64,
    /// The time that the thread's stack stands for, or zero if that is not wanted.
    pub weight: u64,
    /// Its `off_since` and its `has_signalled`, which the switch has cleared.
    pub left_at: u64,
    pub has_signalled: u64,
    /// Nonzero while that hook uses the CPU's working space. Interrupts are on in it.
    pub is_busy: u64,
    /// Nonzero once that hook has run, so that the kernel is known to have it.
    pub has_run: u64,
}

impl Incoming {
    /// The trace had not seen the thread leave.
    pub const UNKNOWN: u64 = u64::MAX;
}

#[map]
static INCOMING: PerCpuArray<Incoming> = PerCpuArray::with_max_entries(1, 0);

#[inline(always)]
pub fn incoming<'a>() -> Option<&'a mut Incoming> {
    maps::borrow(INCOMING.get_ptr_mut(0))
}
