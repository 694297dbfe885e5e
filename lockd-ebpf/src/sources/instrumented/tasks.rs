//! Passes a task's report on to the daemon, with its thread's stack and absences.
//!
//! The process has picked it as a sample already. A uprobe's program can be preempted, so the event is
//! made in the ring buffer.

use core::mem::offset_of;

use aya_ebpf::bindings::{BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP};
use aya_ebpf::helpers::generated::bpf_probe_read_kernel;
use lockd_common::process::Process;
use lockd_common::sources::instrumented::ProcessState;
use lockd_common::sources::instrumented::events::{REPORTED, Reported};
use lockd_common::sources::instrumented::tasks::{REPORT, Report};

use super::arena;
use crate::events::EVENTS;
use crate::kernel::bpf;
use crate::kernel::task::{Registers, Task};
use crate::sample;
use crate::state::threads;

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
    sample::has_room().then_some(())?;
    let mut entry = EVENTS.reserve::<Reported>(0)?;
    // SAFETY: it is made of integers, and a read that fails fills its part with zeros.
    unsafe {
        let event = entry.assume_init_mut();
        event.header = arena::header(REPORTED, process.image);
        (event.arena, event.tid) = (index, tid.into());
        bpf::copy_from_user(&mut event.report, address);
        let (into, from) = (&raw mut event.absences, &raw const thread.absences);
        bpf_probe_read_kernel(
            into.cast(),
            size_of_val(&thread.absences) as u32,
            from.cast(),
        );
        event.registers = Registers::current().for_unwinding();
        let mut from = event.registers[1] & !4095;
        for page in &mut event.stack {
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
