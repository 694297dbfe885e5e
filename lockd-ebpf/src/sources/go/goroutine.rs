//! Which goroutine a thread runs, and what the scheduler does to it.

use aya_ebpf::bindings::BPF_NOEXIST;
use lockd_common::process::Process;
use lockd_common::sources::go::{History, M, ProcessState, TICKS};
use lockd_common::thread::Thread;

use super::maps::{self, GO_HISTORIES};
use crate::kernel::bpf;
use crate::kernel::maps::blank;
use crate::kernel::task::Task;
use crate::state::threads;

/// In so many words below the thread pointer, and at the start of an `m`.
const SEARCHED_WORDS: usize = 512;

/// A thread on its system stack has another `g`, so the goroutine is found through the `m`. The
/// offsets vary, and are found at a probe, where `current` is known.
#[inline(never)]
pub fn learn_layout(state: &mut ProcessState, current: u64) -> Option<()> {
    let (pointer, m) = (
        Task::current().thread_pointer(),
        bpf::user::<u64>(current.wrapping_add(M))?,
    );
    bpf::repeat(SEARCHED_WORDS, |index| {
        state.g_below = 8 * (index as u64 + 1);
        (bpf::user::<u64>(pointer.wrapping_sub(state.g_below))? != current).then_some(())
    });
    // An `m` that Go has started holds the thread's storage too, before `curg`.
    let own = pointer.wrapping_sub(state.g_below);
    bpf::repeat(SEARCHED_WORDS, |index| {
        state.current_at = 8 * (index as u64 + 1);
        let at = m.wrapping_add(state.current_at);
        (at == own || bpf::user::<u64>(at)? != current).then_some(())
    });
    Some(())
}

/// The current thread is leaving its CPU, or a timer has interrupted it.
#[inline(never)]
pub fn inspect(process: &Process, thread: &mut Thread) -> Option<()> {
    let state = maps::state(process)?;
    let g: u64 = bpf::user(Task::current().thread_pointer().wrapping_sub(state.g_below))?;
    thread.task = bpf::user(bpf::user::<u64>(g.wrapping_add(M))?.wrapping_add(state.current_at))?;
    Some(())
}

#[inline(never)]
pub fn note_tick(process: &Process, thread: &Thread) -> Option<()> {
    let history = history(process, thread.task)?;
    history.ticks[bpf::opaque(history.tick_count as usize) % TICKS] = bpf::now();
    history.tick_count += 1;
    Some(())
}

#[inline(never)]
pub fn note_absence(process: &Process, thread: &Thread) -> Option<()> {
    let history = history(process, thread.task)?;
    history.sampled_at = history.sampled_at.max(thread.sampled_at);
    history
        .absences
        .note(threads::last_absence(process, thread));
    Some(())
}

#[inline(always)]
fn history<'a>(process: &Process, goroutine: u64) -> Option<&'a mut History> {
    maps::history(process, goroutine).or_else(|| {
        let key = maps::key(process.image, goroutine);
        GO_HISTORIES
            .insert(&key, blank::<History>()?, BPF_NOEXIST.into())
            .ok()?;
        maps::history(process, goroutine)
    })
}
