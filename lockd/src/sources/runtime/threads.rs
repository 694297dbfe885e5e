//! The sleeping threads of a runtime that keeps a record of each, read from outside.

use std::collections::HashMap;

use lockd_common::runtime::{ANCHOR, FRAMES, Walk, pack, past};
use lockd_common::sources::futex::is_wait;

use crate::model::Trace;
use crate::process::memory::{self, Memory};
use crate::process::threads::{self, SystemCall};
use crate::sources::context::Context;
use crate::sources::source::{RawStack, RuntimeFrames};
use crate::sources::takeover;

/// How to read one process's runtime.
pub trait Threads: Clone + Send + 'static {
    fn walk(&self) -> Walk;

    /// The address of each thread's record. There is a bound on how many.
    fn records(&self, memory: &Memory) -> Vec<u64>;

    /// For a thread that sleeps on `word`: the key of the lock that it waits for, and the futex on
    /// which a release would wake it.
    fn awaited(&self, memory: &Memory, record: u64, word: u64, stack: u64) -> Option<(u64, u64)>;

    /// Those records, by the id of their thread.
    fn by_tid(&self, memory: &Memory) -> HashMap<u32, u64> {
        let tid = |record| memory.u32(self.walk().tid.from(record, |at| memory.word(at))?);
        let records = self.records(memory).into_iter();
        records
            .filter_map(|record| Some((tid(record)?, record)))
            .collect()
    }
}

/// The runtime's frames of a stack, as the kernel programs would take them.
pub fn frames_of(pid: u32, runtime: &impl Threads, stack: RawStack) -> Vec<u64> {
    let tid = match stack.runtime {
        RuntimeFrames::Taken(frames) => return frames.into(),
        RuntimeFrames::OfSleeper(tid) => tid,
    };
    let runtime = runtime.clone();
    let read =
        move |memory: &Memory| follow(&runtime.walk(), *runtime.by_tid(memory).get(&tid)?, memory);
    memory::with(pid, read).ok().flatten().unwrap_or_default()
}

/// The frames of the thread with this record. If it runs, they may be torn.
pub fn follow(walk: &Walk, record: u64, memory: &Memory) -> Option<Vec<u64>> {
    let first = walk.first.from(record, |at| memory.word(at))?;
    if walk.how == ANCHOR {
        return [0, 8, 16]
            .map(|offset| memory.word(past(first, offset)))
            .into_iter()
            .collect();
    }
    let field = |node: u64, offset| memory.word(past(node, offset));
    let nodes = std::iter::successors(memory.word(first), |&node| field(node, walk.next));
    let word = |node| Some(pack(field(node, walk.code)?, field(node, walk.position)?));
    Some(nodes.take(FRAMES).map_while(word).collect())
}

/// Tells the kernel programs of the threads that already wait for a lock. Returns the key and the
/// stack of each, which `name_frames` has completed.
pub fn take_over_sleepers(
    cx: &mut Context,
    runtime: &impl Threads,
    mut name_frames: impl FnMut(&mut Context, RawStack, Trace) -> Trace,
) -> Vec<(u64, Trace)> {
    let (pid, reader, mut found) = (cx.pid(), runtime.clone(), Vec::new());
    let records = memory::with(pid, move |memory| reader.by_tid(memory)).unwrap_or_default();
    for candidate in takeover::candidates(cx, cx.target.runtime.unwrap_or_default()) {
        let (Some(&record), reader) = (records.get(&candidate.tid), runtime.clone()) else {
            continue;
        };
        let explain = move |call: &SystemCall, memory: &Memory| {
            let [word, operation, ..] = call.arguments;
            (call.number == libc::SYS_futex && is_wait(operation as u32)).then_some(())?;
            reader
                .awaited(memory, record, word, call.stack_pointer)
                .filter(|&(key, _)| key != 0)
        };
        let Some(sleeper) = threads::sleeper(pid, candidate.outer, explain) else {
            continue;
        };
        let ((key, word), frames) = (sleeper.waits_for, follow_now(pid, runtime, record));
        let stack = RawStack {
            runtime: RuntimeFrames::Taken(&frames),
            ..RawStack::of_sleeper(candidate.tid, &sleeper)
        };
        let native = cx.unwind(sleeper.registers, &sleeper.stack);
        let trace = name_frames(cx, stack, native);
        found.extend(
            candidate
                .take(cx, key, word, &trace)
                .then_some((key, trace)),
        );
    }
    found
}

fn follow_now(pid: u32, runtime: &impl Threads, record: u64) -> [u64; FRAMES] {
    let walk = runtime.walk();
    let words = memory::with(pid, move |memory| follow(&walk, record, memory));
    let words = words.ok().flatten().unwrap_or_default();
    std::array::from_fn(|index| words.get(index).copied().unwrap_or(0))
}
