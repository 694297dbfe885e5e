//! Sleeps that a rule explains. See [`lockd_common::sources::rules`].

use aya_ebpf::bindings::{BPF_F_NO_PREALLOC, BPF_NOEXIST};
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use lockd_common::polled::FCNTL;
use lockd_common::process::{Image, Process};
use lockd_common::samples::Sample;
use lockd_common::source::SourceId;
use lockd_common::sources::rules::{
    self, BY_FILE, ID, IDLE, MANY, NO_RULE, NOT_ASKED, ProcessState,
};
use lockd_common::survey::Sighting;
use lockd_common::thread::Thread;
use lockd_common::wait::ANY_WAKE;

use super::source::Source;
use crate::kernel::task::{Registers, Task};
use crate::kernel::{bpf, maps};
use crate::sleeps::{polled, table};
use crate::state::processes;

/// How many stacks a process may send for verdicts in a second.
const QUESTIONS: u64 = 128;

#[map]
static RULE_USERS: HashMap<Image, ProcessState> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

/// Sites and verdicts. Only the daemon writes here.
#[map]
static VERDICTS: HashMap<u64, u64> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

pub struct Rules;

impl Source for Rules {
    const ID: SourceId = ID;

    #[inline(always)]
    fn inspect(process: &mut Process, thread: &mut Thread, _: u32, now: u64) {
        let file = thread.polled.held;
        if file & FCNTL != 0
            && let Some(state) = state(process).filter(|state| state.file_verdict != 0)
        {
            polled::inspect(process, thread, rules::key(state.file_verdict, file), now);
        }
    }

    #[inline(always)]
    fn explain_sleep(process: &mut Process, thread: &mut Thread) -> bool {
        begin(process, thread).unwrap_or(false)
    }

    #[inline(always)]
    fn describe_holds(_: &Process, thread: &Thread, sample: &mut Sample) {
        polled::describe(thread, sample);
    }

    #[inline(always)]
    fn switch_in(process: &mut Process, thread: &mut Thread, _: Task, away: u64) {
        polled::switch_in(process, thread, ID, away);
    }

    /// What a nap is for, if the daemon finds that a rule which goes by file has it.
    #[inline(always)]
    fn sighted(process: &mut Process, task: Task, sighting: &mut Sighting) -> u64 {
        let state = polled::is_nap(sighting.call)
            .then(|| state(process))
            .flatten();
        state
            .filter(|state| state.file_verdict != 0)
            .map_or(0, |state| {
                let refused = polled::refused_to(process, task, sighting);
                let is_for_flock = (refused != 0) & (refused & FCNTL == 0);
                let file =
                    Some(file_for(state, refused)).filter(|&file| file != 0 && !is_for_flock);
                file.map_or(0, |file| {
                    let lock = rules::key(state.file_verdict, file);
                    polled::make_entry(process, lock, file);
                    lock
                })
            })
    }

    #[inline(always)]
    fn locked_file(process: &Process, file: u64) {
        if let Some(state) = state(process).filter(|_| file & FCNTL != 0) {
            state.last_file = file;
        }
    }

    #[inline(always)]
    fn fork(parent: &Process, child: &mut Process) {
        if let Some(state) = state(parent)
            && RULE_USERS
                .insert(&child.image, &*state, BPF_NOEXIST.into())
                .is_ok()
        {
            processes::add_source(child, ID);
        }
    }

    #[inline(always)]
    fn end(image: &Image) {
        let _ = RULE_USERS.remove(image);
    }
}

#[inline(always)]
fn state<'a>(process: &Process) -> Option<&'a mut ProcessState> {
    maps::borrow(RULE_USERS.get_ptr_mut(&process.image))
}

#[inline(never)]
fn begin(process: &mut Process, thread: &mut Thread) -> Option<bool> {
    let (state, refused) = (state(process)?, thread.polled.refused);
    let verdict = verdict(state);
    if verdict == NO_RULE {
        return None;
    }
    let lock = if verdict == UNKNOWN {
        // A later source must not make a second lock of what a rule may turn out to name.
        if state.file_verdict != 0 && refused & FCNTL != 0 {
            thread.awaited.source = ID;
        }
        return Some(may_ask(state, thread.off_since));
    } else if verdict == IDLE {
        0
    } else if verdict & BY_FILE != 0 {
        let file = file_for(state, refused);
        return Some(polled::begin(
            process,
            thread,
            rules::key(verdict, file),
            file,
        ));
    } else {
        let lock = rules::key(verdict, 0);
        table::counts_made_if_need_be(process, lock)?.is_many = verdict & MANY;
        lock
    };
    Some(table::begin_retried(process, thread, ID, lock, ANY_WAKE))
}

/// Threads of one process may settle a lock among themselves, with no call that is refused.
#[inline(always)]
fn file_for(state: &ProcessState, refused: u64) -> u64 {
    if refused & FCNTL == 0 {
        state.last_file
    } else {
        refused
    }
}

const UNKNOWN: u64 = u64::MAX;

#[inline(never)]
fn verdict(state: &ProcessState) -> u64 {
    let registers = Registers::current();
    let stack = registers.stack_pointer();
    let depth = Task::current().thread_pointer().wrapping_sub(stack);
    let site = rules::site(state.family, registers.instruction_pointer(), depth);
    let find = |key: u64| maps::borrow(VERDICTS.get_ptr_mut(&key)).map(|value| *value);
    let read = |offset| {
        let mut word = 0u64;
        // SAFETY: it is an integer, and on the stack.
        unsafe { bpf::copy_from_user(&mut word, stack.wrapping_add(offset)) };
        word
    };
    find(site)
        .and_then(|offsets| find(rules::chain(site, offsets, read)))
        .unwrap_or(UNKNOWN)
}

#[inline(always)]
fn may_ask(state: &mut ProcessState, now: u64) -> bool {
    if now.wrapping_sub(state.asked[0]) > 1_000_000_000 {
        state.asked = [now, 0];
    }
    let may = bpf::add(&mut state.asked[1], 1) < QUESTIONS;
    if !may {
        maps::lose(NOT_ASKED);
    }
    may
}
