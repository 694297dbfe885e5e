//! Finds a runtime's own record of the current thread, and walks the runtime's own frames. The daemon
//! says how, so nothing here knows a runtime. See [`lockd_common::runtime`].

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use lockd_common::process::Process;
use lockd_common::runtime::{
    ANCHOR, EAGER_SEARCHES, FRAME_POINTERS, FRAMES, Frames, LIST, Runtime, Walk, pack, past,
};

use crate::kernel::global::global;
use crate::kernel::settings::setting;
use crate::kernel::task::{Registers, Task};
use crate::kernel::{bpf, maps};

/// Where glibc has a thread's first values of `pthread_setspecific`, and how many, on x86-64.
const FIRST_SLOT: u64 = 0x318;
/// A read that faults is slow.
const LOWEST_ADDRESS: u64 = 1 << 22;
const SLOT_BYTES: u64 = 16;
const SLOTS: usize = 32;
/// So many words of static thread-local storage are searched after those.
const LOCAL_WORDS: usize = 224;

/// The start of a node, which has all that is wanted of it. It is this CPU's, so only a program that
/// runs with interrupts off may use it.
#[map]
static NODE: PerCpuArray<[u64; 8]> = PerCpuArray::with_max_entries(1, 0);

/// A runtime keeps its record under a pthread key, or in a thread-local variable. That is the one
/// whose value has the thread's id.
#[inline(always)]
pub fn find_slot(process: &mut Process) {
    if process.runtime.slots[0] == 0 {
        search(&mut process.runtime);
    }
}

global! {
    search_runtime_slots = fn search(runtime: &mut Runtime) {
        let searches = bpf::add(&mut runtime.searches, 1);
        let is_due = searches < EAGER_SEARCHES || searches.is_multiple_of(256);
        bpf::repeat((SLOTS + LOCAL_WORDS) * usize::from(is_due), |index| {
            let slot = match index.checked_sub(SLOTS) {
                None => FIRST_SLOT + SLOT_BYTES * index as u64,
                Some(below) => (8 * (below as u64 + 1)).wrapping_neg(),
            };
            if record_at(&mut runtime.walk, slot) == 0 {
                return Some(());
            }
            runtime.slots = [slot, runtime.slots[0]];
            (index >= SLOTS).then_some(())
        });
        runtime.slots[0]
    }
}

/// `None` for a thread that the runtime does not know.
#[inline(always)]
pub fn record(process: &mut Process) -> Option<u64> {
    let Runtime { walk, slots, .. } = &mut process.runtime;
    let mut record = record_at(walk, slots[0]);
    if record == 0 && slots[1] != 0 {
        record = record_at(walk, slots[1]);
    }
    (record != 0).then_some(record)
}

global! {
    runtime_record_at = fn record_at(walk: &mut Walk; slot) {
        let task = Task::current();
        let record = || {
            let record = bpf::user(task.thread_pointer().wrapping_add(slot));
            let record = record.filter(|&record: &u64| record >= LOWEST_ADDRESS)?;
            (bpf::user(walk.tid.from(record, bpf::user)?) == Some(task.tid())).then_some(record)
        };
        record().unwrap_or(0)
    }
}

/// Those of the current thread.
#[inline(always)]
pub fn frames(process: &mut Process, frames: &mut Frames) {
    frames[0] = 0;
    if setting!(has_understood) != 0 && process.runtime.walk.how != 0 {
        take_frames(process, frames);
    }
}

global! {
    take_runtime_frames = fn take_frames(process: &mut Process, frames: &mut Frames) {
        walk(process, frames).is_some().into()
    }
}

#[inline(always)]
fn walk(process: &mut Process, frames: &mut Frames) -> Option<()> {
    if process.runtime.walk.how == FRAME_POINTERS {
        follow_frame_pointers(frames);
        return Some(());
    }
    let (record, walk) = (record(process)?, &process.runtime.walk);
    let first = walk.first.from(record, bpf::user)?;
    match walk.how {
        LIST => follow(frames, bpf::user(first)?, |node| read_node(walk, node)),
        ANCHOR => {
            for (index, word) in frames[..3].iter_mut().enumerate() {
                *word = bpf::user(first.wrapping_add(8 * index as u64))?;
            }
        }
        _ => {}
    }
    Some(())
}

#[inline(always)]
pub fn follow_frame_pointers(frames: &mut Frames) {
    let first = Registers::current().unwinding::<2>();
    follow(frames, first, |frame| {
        bpf::user_pair(frame).map(|[next, returns_to]| [returns_to, next])
    });
}

/// In one piece if it can be, since the cost is in the number of reads.
#[inline(always)]
fn read_node(walk: &Walk, node: u64) -> Option<[u64; 2]> {
    let (copy, is_copied) = (
        maps::borrow(NODE.get_ptr_mut(0))?,
        setting!(user_copy_is_safe) != 0,
    );
    // SAFETY: they are integers.
    (!is_copied || unsafe { bpf::copy_from_user(copy, node) }).then_some(())?;
    let word = |offset: u32| {
        if is_copied {
            copy.get(bpf::opaque(offset as usize / 8)).copied()
        } else {
            bpf::user(past(node, offset))
        }
    };
    Some([
        pack(word(walk.code)?, word(walk.position)?),
        word(walk.next)?,
    ])
}

/// `step` gives a node's frame, and the next node.
#[inline(always)]
fn follow(frames: &mut Frames, mut node: u64, step: impl Fn(u64) -> Option<[u64; 2]>) {
    bpf::repeat(FRAMES, |index| {
        let frame = frames.get_mut(index)?;
        *frame = 0;
        [*frame, node] = step(Some(node).filter(|&node| node != 0)?)?;
        Some(())
    });
}
