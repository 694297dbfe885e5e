//! Measures what the programs cost.

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use lockd_common::cost::{Cost, HOOK_CALL_NS, TIMED_EVERY};

use crate::kernel::{bpf, maps};

/// A run that takes longer has had its CPU stolen.
const LONGEST_RUN_NS: u64 = 200_000;

#[map]
static COST: PerCpuArray<Cost> = PerCpuArray::with_max_entries(1, 0);

#[inline(always)]
fn own<'a>() -> Option<&'a mut Cost> {
    maps::borrow(COST.get_ptr_mut(0))
}

/// Runs a hook. An interrupt or a preemption that runs another may cut short a measurement, and no more.
#[inline(always)]
pub fn of_hook(hook: impl FnOnce()) {
    let Some(cost) = own() else {
        return;
    };
    cost.untimed += 1;
    if cost.untimed >= TIMED_EVERY {
        (cost.untimed, cost.started) = (0, bpf::now());
    }
    hook();
    if cost.started != 0 {
        let length = bpf::now().wrapping_sub(core::mem::take(&mut cost.started));
        cost.hooks_ns += TIMED_EVERY * (length.min(LONGEST_RUN_NS) + HOOK_CALL_NS);
    }
}

#[inline(always)]
pub fn count_probe() {
    own().map(|cost| bpf::add(&mut cost.probe_hits, 1));
}
