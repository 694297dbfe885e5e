//! Finds a runtime's own record of the current thread, and walks the runtime's own frames. The daemon
//! says how, so nothing here knows a runtime. See [`lockd_common::runtime`].

use lockd_common::process::Process;
use lockd_common::runtime::{
    ANCHOR, EAGER_SEARCHES, FRAME_POINTERS, FRAMES, Frames, LIST, Walk, pack, past,
};

use crate::kernel::bpf;
use crate::kernel::settings::setting;
use crate::kernel::task::{Registers, Task};

/// Where glibc has a thread's first values of `pthread_setspecific`, and how many, on x86-64.
const FIRST_SLOT: u64 = 0x318;
/// A read that faults is slow.
const LOWEST_ADDRESS: u64 = 1 << 22;
const SLOT_BYTES: u64 = 16;
const SLOTS: usize = 32;
/// So many words of static thread-local storage are searched after those.
const LOCAL_WORDS: usize = 224;

/// A runtime keeps its record under a pthread key, or in a thread-local variable. That is the one
/// whose value has the thread's id.
#[inline(always)]
pub fn find_slot(process: &mut Process) {
    if process.runtime.slots[0] == 0 {
        search(process);
    }
}

#[inline(never)]
fn search(process: &mut Process) {
    let searches = bpf::add(&mut process.runtime.searches, 1);
    if searches < EAGER_SEARCHES || searches.is_multiple_of(256) {
        bpf::repeat(SLOTS + LOCAL_WORDS, |index| {
            let slot = match index.checked_sub(SLOTS) {
                None => FIRST_SLOT + SLOT_BYTES * index as u64,
                Some(below) => (8 * (below as u64 + 1)).wrapping_neg(),
            };
            if record_at(&process.runtime.walk, bpf::blur(slot)) == 0 {
                return Some(());
            }
            process.runtime.slots = [slot, process.runtime.slots[0]];
            (index >= SLOTS).then_some(())
        });
    }
}

/// `None` for a thread that the runtime does not know.
#[inline(always)]
pub fn record(process: &Process) -> Option<u64> {
    let at = |slot| Some(record_at(&process.runtime.walk, slot)).filter(|&record| record != 0);
    at(process.runtime.slots[0])
        .or_else(|| at(Some(process.runtime.slots[1]).filter(|&slot| slot != 0)?))
}

#[inline(never)]
fn record_at(walk: &Walk, slot: u64) -> u64 {
    let task = Task::current();
    let record = || {
        let record = bpf::user(task.thread_pointer().wrapping_add(slot));
        let record = record.filter(|&record: &u64| record >= LOWEST_ADDRESS)?;
        (bpf::user(walk.tid.from(record, bpf::user)?) == Some(task.tid())).then_some(record)
    };
    bpf::opaque(record().unwrap_or(0) as usize) as u64
}

/// Those of the current thread.
#[inline(always)]
pub fn frames(process: &Process, frames: &mut Frames) {
    frames[0] = 0;
    if setting!(has_understood) != 0 && process.runtime.walk.how != 0 {
        walk(process, frames);
    }
}

#[inline(never)]
fn walk(process: &Process, frames: &mut Frames) -> Option<()> {
    let walk = &process.runtime.walk;
    if walk.how == FRAME_POINTERS {
        follow_frame_pointers(frames);
        return Some(());
    }
    let first = walk.first.from(record(process)?, bpf::user)?;
    match walk.how {
        LIST => follow(frames, bpf::user(first)?, walk.next, |node| {
            Some(pack(
                bpf::user(past(node, walk.code))?,
                bpf::user(past(node, walk.position))?,
            ))
        }),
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
    let first = Registers::current().at(setting!(calls.unwinding[2]));
    follow(frames, first, 0, |frame| bpf::user(past(frame, 8)));
}

#[inline(always)]
fn follow(frames: &mut Frames, mut node: u64, next: u32, word: impl Fn(u64) -> Option<u64>) {
    bpf::repeat(FRAMES, |index| {
        let frame = frames.get_mut(index)?;
        *frame = 0;
        *frame = word(Some(node).filter(|&node| node != 0)?)?;
        node = bpf::user(past(node, next)).unwrap_or(0);
        Some(())
    });
}
