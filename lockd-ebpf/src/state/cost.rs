//! Measures what the programs cost.

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use lockd_common::cost::{Cost, TIMED_EVERY};

use super::processes;
use crate::kernel::task::Task;
use crate::kernel::{bpf, maps};

/// A run that takes longer has had its CPU stolen.
const LONGEST_RUN_NS: u64 = 200_000;

#[map]
static COST: PerCpuArray<Cost> = PerCpuArray::with_max_entries(1, 0);

#[inline(always)]
fn own<'a>() -> Option<&'a mut Cost> {
    maps::borrow(COST.get_ptr_mut(0))
}

/// Runs a hook, with interrupts off. Its cost is that of the first of `tasks` which is watched.
#[inline(always)]
pub fn of_hook(tasks: [Task; 2], hook: impl FnOnce()) {
    let Some(cost) = own() else {
        return;
    };
    cost.untimed += 1;
    if cost.untimed >= TIMED_EVERY {
        (cost.untimed, cost.started) = (0, bpf::now());
    }
    hook();
    if cost.started != 0 {
        charge(cost, tasks[0], tasks[1]);
    }
}

#[inline(never)]
fn charge(cost: &mut Cost, first: Task, second: Task) -> Option<()> {
    let length = bpf::now().wrapping_sub(core::mem::take(&mut cost.started));
    let spent = TIMED_EVERY * length.min(LONGEST_RUN_NS);
    cost.hooks_ns += spent;
    let process = processes::of_task(first).or_else(|| processes::of_task(second))?;
    bpf::add(&mut process.cost_ns, spent);
    Some(())
}

#[inline(always)]
pub fn count_probe() {
    own().map(|cost| bpf::add(&mut cost.probe_hits, 1));
}
