//! Knows a Go process before the daemon does, since a command can end within milliseconds.

use aya_ebpf::bindings::BPF_NOEXIST;
use lockd_common::process::{ANNOUNCED, ANNOUNCED_LATE, Process, SELECTED};
use lockd_common::runtime::FRAME_POINTERS;
use lockd_common::selectors::ExeKey;
use lockd_common::sources::go::{Brief, End, ID, NEVER_ANNOUNCED, ProcessState, is_go_thread};

use super::maps::{self, GO_BRIEF, GO_ENDS, GO_PROCESSES, GO_PROGRAMS};
use crate::events;
use crate::kernel::bpf;
use crate::kernel::maps::{borrow, lose};
use crate::kernel::task::{Registers, Task};
use crate::state::processes;

/// Makes the state of a process that runs a probed file, at `shift` past its offsets there.
#[inline(never)]
pub fn enrol(process: &mut Process, file: &ExeKey, shift: u64) -> Option<()> {
    (process.flags & SELECTED != 0).then_some(())?;
    let program = borrow(GO_PROGRAMS.get_ptr_mut(file))?;
    let at = |offset: u64| offset.wrapping_add(shift);
    let [first, second, third] = program.lock_callers;
    let state = ProcessState {
        code: [at(program.code[0]), at(program.code[1])],
        parks: at(program.parks),
        wakes: at(program.wakes),
        lock_callers: [at(first), at(second), at(third)],
        file: *file,
        ..ProcessState::default()
    };
    GO_PROCESSES
        .insert(&process.image, &state, BPF_NOEXIST.into())
        .ok()?;
    process.runtime.walk.how = FRAME_POINTERS;
    processes::add_source(process, ID);
    Some(())
}

/// The current process is about to lose its memory. Of those that were too brief to be announced, the
/// daemon hears of a few a second.
#[inline(never)]
pub fn note_end(process: &mut Process) -> Option<()> {
    let registers = Registers::current();
    let is_go = maps::state(process).is_some()
        || is_go_thread(registers.task(), registers.stack_pointer(), bpf::user);
    (bpf::opaque(is_go.into()) != 0).then_some(())?;
    let end = End {
        at: bpf::now(),
        weight: 1,
        file: Task::current().executable_key(),
    };
    GO_ENDS
        .insert(&process.image, &end, BPF_NOEXIST.into())
        .ok()?;
    (process.flags & ANNOUNCED == 0).then_some(())?;
    let _ = GO_BRIEF.insert(&end.file, &Brief::default(), BPF_NOEXIST.into());
    let life = end.at.wrapping_sub(process.image.since);
    let weight =
        borrow(GO_BRIEF.get_ptr_mut(&end.file)).map_or(0, |brief| brief.pick(life, end.at));
    if weight == 0 {
        lose(NEVER_ANNOUNCED);
    } else {
        borrow(GO_ENDS.get_ptr_mut(&process.image))?.weight = weight;
        events::announce(process, ANNOUNCED_LATE);
    }
    Some(())
}
