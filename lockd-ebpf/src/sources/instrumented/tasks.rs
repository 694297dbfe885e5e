//! Passes a task's report on to the daemon, with its thread's stack and absences.
//!
//! The process has picked it as a sample already. A uprobe's program can be preempted, so the event is
//! made in the ring buffer.

use core::mem::offset_of;

use aya_ebpf::bindings::{BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP};
use aya_ebpf::helpers::generated::bpf_probe_read_kernel;
use lockd_common::losses::Loss;
use lockd_common::process::Process;
use lockd_common::sources::instrumented::ProcessState;
use lockd_common::sources::instrumented::events::{REPORTED, Reported, TaskStack};
use lockd_common::sources::instrumented::tasks::{REPORT, Report};

use super::arena;
use crate::events::{self, EVENTS};
use crate::kernel::task::{Registers, Task};
use crate::kernel::{bpf, maps};
use crate::sample;
use crate::state::threads;

/// The eighths of the ring that reports without a stack may fill.
const ROOM: u64 = 3;

#[repr(C)]
struct WithStack(Reported, TaskStack);

/// `address` is the argument of a probe, and no record.
#[inline(never)]
pub fn forward(process: &mut Process, state: &ProcessState, address: u64) -> Option<()> {
    bpf::user::<u64>(address).filter(|&magic| magic == REPORT)?;
    let base = bpf::user::<u64>(address + offset_of!(Report, arena) as u64)?;
    let index = state.arenas.iter().position(|&known| known == base)?;
    let index = bpf::blur(index as u64);
    let tid = Task::current().tid();
    let thread = threads::current(process, tid)?;
    process.contended.prolong(bpf::now());
    process.has_locks = 1;
    let header = arena::header(REPORTED, process.image);
    let describe = |event: &mut Reported| {
        (event.header, event.arena, event.tid) = (header, index, tid.into());
        let (into, from) = (&raw mut event.absences, &raw const thread.absences);
        // SAFETY: they are made of integers, and a read that fails fills its part with zeros.
        unsafe {
            bpf::copy_from_user(&mut event.report, address);
            bpf_probe_read_kernel(
                into.cast(),
                size_of_val(&thread.absences) as u32,
                from.cast(),
            );
        }
    };
    // The causes of the waiting are summed from these reports, so one goes on without its stack.
    if !sample::has_room() {
        let entry = events::ring_is_below(ROOM).then(|| EVENTS.reserve::<Reported>(0));
        let Some(mut entry) = entry.flatten() else {
            maps::lose(Loss::RING_FULL);
            return None;
        };
        // SAFETY: it is made of integers.
        describe(unsafe { entry.assume_init_mut() });
        entry.submit(events::unhurried());
        return Some(());
    }
    let mut entry = EVENTS.reserve::<WithStack>(0)?;
    // SAFETY: it is made of integers, and a read that fails fills its part with zeros.
    unsafe {
        let WithStack(event, stack) = entry.assume_init_mut();
        describe(event);
        stack.registers = Registers::current().for_unwinding();
        let mut from = stack.registers[1] & !4095;
        for page in &mut stack.pages {
            bpf::copy_from_user(page, from);
            from += 4096;
        }
    }
    // Often enough that these large events do not fill their part of the ring.
    let is_urgent = bpf::add(&mut process.samples, 1).is_multiple_of(8);
    entry.submit(
        if is_urgent {
            BPF_RB_FORCE_WAKEUP
        } else {
            BPF_RB_NO_WAKEUP
        }
        .into(),
    );
    Some(())
}
