//! Goroutines that wait for a lock. Go parks them itself, so the scheduler sees nothing.
//!
//! | Hook in | Data out |
//! |---|---|
//! | Three uprobes, on calls in the runtime's semaphores | Each wait, and the hold that a release ends |
//! | The shared switch and tick | What has happened to each goroutine, in case it holds a lock |
//! | The shared exit and exec | That the process was Go's, and when it ended |
//!
//! A uprobe's program can be preempted, so it uses no working space of a CPU's.

mod goroutine;
mod holds;
mod maps;
mod recognise;
mod samples;
mod waits;

use aya_ebpf::EbpfContext;
use aya_ebpf::helpers::generated::bpf_get_attach_cookie;
use aya_ebpf::macros::uprobe;
use aya_ebpf::programs::ProbeContext;
use lockd_common::process::Process;
use lockd_common::source::SourceId;
use lockd_common::sources::go::ID;
use lockd_common::thread::Thread;

use super::source::Source;
use crate::kernel::bpf;
use crate::kernel::settings::setting;
use crate::kernel::task::{Registers, Task};
use crate::state::{cost, processes};

/// Indices into x86-64's `pt_regs`: Go's first two arguments, and its frame pointer.
const RAX: u32 = 10;
const RBX: u32 = 5;
const RBP: u32 = 4;

pub struct Go;

impl Source for Go {
    const ID: SourceId = ID;

    #[inline(always)]
    fn inspect(process: &mut Process, thread: &mut Thread, _: u32, now: u64) {
        thread.task = 0;
        // A thread that falls asleep on the runtime's own futex runs no goroutine.
        if now < process.contended.until && thread.call != setting!(calls.futex) {
            goroutine::inspect(process, thread);
        }
    }

    #[inline(always)]
    fn explain_running(process: &mut Process, thread: &mut Thread, _: u64) -> bool {
        if thread.task != 0 {
            goroutine::note_tick(process, thread);
        }
        false
    }

    /// The runtime's own futexes are where its threads idle.
    #[inline(always)]
    fn explain_sleep(process: &mut Process, thread: &mut Thread) -> bool {
        if super::futex::word(thread).is_some() && is_in_go(process) {
            thread.awaited.source = ID;
        }
        false
    }

    #[inline(always)]
    fn switch_in(process: &mut Process, thread: &mut Thread, _: Task, _: u64) {
        if thread.task != 0 {
            goroutine::note_absence(process, thread);
        }
    }

    #[inline(always)]
    fn last_look(process: &mut Process) {
        recognise::note_end(process);
    }
}

#[inline(never)]
fn is_in_go(process: &Process) -> bool {
    let at = Registers::current().instruction_pointer();
    maps::state(process).is_some_and(|state| (state.code[0]..state.code[1]).contains(&at))
}

#[uprobe]
fn go_semaphore(context: ProbeContext) {
    cost::count_probe();
    // SAFETY: it is this program's context.
    observe(unsafe { bpf_get_attach_cookie(context.as_ptr()) });
}

/// `offset` is that of a probe on a whole file, and zero for one that is scoped to the process.
#[inline(always)]
fn observe(offset: u64) -> Option<()> {
    let (process, registers) = (
        processes::watched(Task::current().pid())?,
        Registers::current(),
    );
    let (site, current) = (registers.instruction_pointer(), registers.task());
    if offset != 0 && maps::state(process).is_none() {
        let file = Task::current().executable_key();
        recognise::enrol(process, &file, site.wrapping_sub(offset));
    }
    let state = maps::state(process)?;
    ((offset == 0) == (state.has_own_probes != 0)).then_some(())?;

    if site == state.wakes {
        // The argument is the `sudog` of the goroutine to wake, which starts with that.
        return holds::release(process, bpf::user(registers.general(RAX))?, current);
    }
    // One that was woken and found the semaphore taken parks again.
    waits::end(process, state, current);
    let caller: u64 = bpf::user(registers.general(RBP).wrapping_add(8))?;
    let [first, second, third] = state.lock_callers;
    if (site == state.parks) & ((caller == first) | (caller == second) | (caller == third)) {
        if state.current_at == 0 {
            goroutine::learn_layout(state, current);
        }
        waits::begin(process, state, current, registers.general(RBX));
    }
    Some(())
}
