//! Locks that record themselves in an arena.
//!
//! | Hook in | Data out |
//! |---|---|
//! | The shared switch and tick | What happens to holders and waiters, from the thread's record |
//! | Uprobes on the slow path | Wasted spin and hand-off stalls |
//! | A uprobe as a task's wait or hold ends | Its report, with a stack |
//! | `vm_unmapped_area` | New arenas |
//! | The shared fork, exec and exit | Inherited arenas, and the last copy of each |

mod arena;
mod holder;
mod maps;
mod programs;
mod record;
mod stall;
mod tasks;
mod waiter;

use lockd_common::arena::{UNTIMED, address_of, class_of};
use lockd_common::process::{Image, Process};
use lockd_common::samples::{Moment, Sample};
use lockd_common::source::SourceId;
use lockd_common::sources::instrumented::{ARENAS, ClassId, ID};
use lockd_common::thread::{Awaited, Thread};

use super::source::Source;
use crate::kernel::bpf;
use crate::kernel::task::Task;

pub struct Instrumented;

impl Source for Instrumented {
    const ID: SourceId = ID;

    #[inline(always)]
    fn inspect(process: &mut Process, thread: &mut Thread, tid: u32, now: u64) {
        thread.sources.instrumented.held_count = 0;
        let Some(state) = maps::state(process) else {
            return;
        };
        arena::open_inherited(process, state);
        bpf::repeat(ARENAS, |arena| {
            let base = *state.arenas.get(arena).filter(|&&base| base != 0)?;
            read_record(process, thread, base, tid, arena, now);
            Some(())
        });
        if thread.sources.instrumented.held_count != 0 {
            thread.holding |= ID.bit();
        }
    }

    #[inline(always)]
    fn describe_holds(process: &Process, thread: &Thread, sample: &mut Sample) {
        holder::describe(process, thread, sample);
        if sample.header.kind == Moment::Running as u32 {
            record::count_waiters(process, sample);
        }
    }

    #[inline(always)]
    fn switch_out(process: &mut Process, thread: &mut Thread) {
        if thread.sources.instrumented.spin.from != 0 {
            waiter::send_spin(process, thread);
        }
        if thread.holding & ID.bit() != 0 {
            holder::switch_out(process, thread);
        }
        if thread.awaited.source == ID {
            waiter::switch_out(process, thread);
        }
    }

    #[inline(always)]
    fn switch_in(process: &mut Process, thread: &mut Thread, task: Task, away: u64) {
        if thread.holding & ID.bit() != 0 {
            holder::switch_in(process, thread, away);
        }
        if thread.awaited.source == ID {
            waiter::switch_in(process, thread, task, away);
        }
    }

    #[inline(always)]
    fn fork(parent: &Process, child: &mut Process) {
        arena::inherit(parent, child);
    }

    #[inline(always)]
    fn before_unmap(process: &mut Process) {
        arena::copy_out(process);
    }

    #[inline(always)]
    fn end(image: &Image) {
        maps::forget(image);
    }
}

#[inline(always)]
fn read_record(
    process: &Process,
    thread: &mut Thread,
    base: u64,
    tid: u32,
    arena: usize,
    now: u64,
) -> Option<()> {
    let live = record::read(base, &mut thread.sources.instrumented, tid, arena)?;
    waiter::observe(process, thread, &live.wait, arena, now);
    if live.wait.in_progress() {
        thread.sources.instrumented.is_untimed = (live.wait.started == UNTIMED).into();
        thread.awaited = Awaited {
            source: ID,
            is_lock: 1,
            lock: ClassId::new(arena, class_of(live.wait.mark)).0.into(),
            address: address_of(live.wait.mark),
        };
    }
    holder::remember(&mut thread.sources.instrumented, &live.held, arena);
    Some(())
}
