//! Sleeps of CPython's threads. See [`lockd_common::sources::python`].

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use lockd_common::process::{Image, Process};
use lockd_common::source::SourceId;
use lockd_common::sources::python::{self, ID, Layout, SEARCHED_WORDS, ThreadState};
use lockd_common::thread::Thread;

use super::source::Source;
use crate::kernel::task::Registers;
use crate::kernel::{bpf, maps};
use crate::runtime;
use crate::sleeps::table;

/// Only the daemon writes here.
#[map]
static PYTHONS: HashMap<Image, Layout> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

/// No key is this.
const NOT_PYTHONS: u64 = 1;

pub struct Python;

impl Source for Python {
    const ID: SourceId = ID;

    #[inline(always)]
    fn inspect(process: &mut Process, _: &mut Thread, _: u32, _: u64) {
        runtime::find_slot(process);
    }

    #[inline(always)]
    fn explain_sleep(process: &mut Process, thread: &mut Thread) -> bool {
        super::futex::word(thread)
            .and_then(|word| begin(process, thread, word))
            .unwrap_or(false)
    }
}

#[inline(never)]
fn begin(process: &mut Process, thread: &mut Thread, mut word: u64) -> Option<bool> {
    let layout = maps::borrow(PYTHONS.get_ptr_mut(&process.image))?;
    let record = runtime::record(process)?;
    let lock = if let Some((gil, is_signalled)) = layout.in_gil(record, word, bpf::user) {
        word *= u64::from(is_signalled);
        gil
    } else if awaits_signal(process, layout, record) {
        0
    } else {
        lock_of(&mut thread.sources.python, word)
    };
    (lock != NOT_PYTHONS).then(|| table::begin_retried(process, thread, ID, lock, word))
}

#[inline(never)]
fn awaits_signal(process: &Process, layout: &Layout, record: u64) -> bool {
    layout.awaits_signal(&process.runtime.walk, record, bpf::user) == Some(true)
}

#[inline(never)]
fn lock_of(state: &mut ThreadState, word: u64) -> u64 {
    let stack = Registers::current().stack_pointer();
    if let Some(object) = python::parked_on(word, stack, bpf::user) {
        return python::key_of(object, bpf::user).unwrap_or(0);
    }
    if state.word != word || (state.object != 0 && !python::owns(state.object, word, bpf::user)) {
        *state = ThreadState { word, object: 0 };
        bpf::repeat(SEARCHED_WORDS, |index| {
            let object = bpf::user(stack.wrapping_add(8 * index as u64))?;
            if !python::owns(object, word, bpf::user) {
                return Some(());
            }
            state.object = object;
            None
        });
    }
    let object = Some(state.object).filter(|&object| object != 0);
    object
        .and_then(|object| python::key_of(object, bpf::user))
        .unwrap_or(NOT_PYTHONS)
}
