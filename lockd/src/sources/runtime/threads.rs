//! The threads of a runtime that keeps a record of each, read from outside.

use std::collections::HashMap;
use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use lockd_common::runtime::{ANCHOR, FRAMES, Walk, pack, past};
use lockd_common::source::SourceId;
use lockd_common::sources::futex::is_wait;
use lockd_common::survey::{Activity, Sighting};

use crate::model::census::Sleep;
use crate::model::clock::{self, SECOND};
use crate::process::memory::{Memory, Pages};
use crate::sources::survey::{Awaited, Explain, Explained, Retries};

/// The records are listed anew for a thread that has none, but at first only this often.
const RELISTED_NS: u64 = SECOND / 25;

/// How to read one process's runtime.
pub trait Threads: Clone + Send + 'static {
    const SOURCE: SourceId;
    /// A record says by itself whether its thread waits. So it is a fair sample as of when it is read, even if
    /// the thread has woken or fallen asleep since it was sighted.
    const TELLS_BY_ITSELF: bool;

    fn walk(&self) -> Walk;

    /// The address of each thread's record. There is a bound on how many.
    fn records(&self, memory: &Memory) -> Vec<u64>;

    /// For a thread that sleeps on `word`: the key of the lock that it waits for, and the futex on
    /// which a release would wake it. The key is zero if it is idle. `None` if the sleep is not the runtime's.
    fn awaited(&self, memory: &Memory, record: u64, word: u64, stack: u64) -> Option<(u64, u64)>;

    fn retries(&self, _: &Memory, _key: u64) -> Retries {
        Retries::Seldom
    }

    /// Of `records`, the one whose thread holds what `waiter` waits for.
    fn holder_for(&self, _: &Memory, _waiter: u64, _records: &[u64]) -> Option<u64> {
        None
    }

    /// The address of what the thread with this record waits on, if that is no lock.
    fn object(&self, _: &Memory, _record: u64) -> Option<u64> {
        None
    }

    /// Those records, by the id of their thread.
    fn by_tid(&self, memory: &Memory) -> HashMap<u32, u64> {
        let records = self.records(memory).into_iter();
        records
            .filter_map(|record| Some((tid_in(&self.walk(), record, memory)?, record)))
            .collect()
    }
}

fn tid_in(walk: &Walk, record: u64, memory: &Memory) -> Option<u32> {
    memory.u32(walk.tid.from(record, |at| memory.word(at))?)
}

/// The frames of the thread with this record, as the kernel programs would take them. If it runs, they may be torn.
pub fn follow(walk: &Walk, record: u64, memory: &Memory) -> Option<Vec<u64>> {
    let pages = Pages::of(memory);
    let first = walk.first.from(record, |at| memory.word(at))?;
    if walk.how == ANCHOR {
        return [0, 8, 16]
            .map(|offset| pages.word(past(first, offset)))
            .into_iter()
            .collect();
    }
    let field = |node: u64, offset| pages.word(past(node, offset));
    let nodes = std::iter::successors(memory.word(first), |&node| field(node, walk.next));
    let word = |node| Some(pack(field(node, walk.code)?, field(node, walk.position)?));
    Some(nodes.take(FRAMES).map_while(word).collect())
}

#[derive(Clone)]
pub struct Explainer<T> {
    runtime: T,
    records: HashMap<u32, u64>,
    /// When each thread that has no record was first looked for.
    strangers: HashMap<u32, u64>,
    listed_at: u64,
}

impl<T: Threads> Explainer<T> {
    pub fn new(runtime: T) -> Self {
        Self {
            runtime,
            records: HashMap::new(),
            strangers: HashMap::new(),
            listed_at: 0,
        }
    }

    /// A thread that the runtime does not know is looked for ever less often.
    fn record(&mut self, tid: u32, memory: &Memory) -> Option<u64> {
        if !self.records.contains_key(&tid) {
            let now = clock::now();
            let unknown_ns = now - *self.strangers.entry(tid).or_insert(now);
            if now - self.listed_at > RELISTED_NS.max(unknown_ns / 2) {
                (self.records, self.listed_at) = (self.runtime.by_tid(memory), now);
                self.strangers.retain(|tid, since| {
                    !self.records.contains_key(tid) && now - *since < 600 * SECOND
                });
            }
        }
        self.records.get(&tid).copied()
    }

    /// A record can have been freed since it was listed.
    fn checked(&mut self, tid: u32, record: u64, memory: &Memory) -> Option<u64> {
        let is_its_own = tid_in(&self.runtime.walk(), record, memory) == Some(tid);
        is_its_own
            .then_some(record)
            .or_else(|| self.records.remove(&tid).and(None))
    }
}

impl<T: Threads> Explain for Explainer<T> {
    fn explain(&mut self, thread: &Sighting, memory: &Memory) -> Explained {
        let ([word, operation, ..], is_running) =
            (thread.arguments, thread.activity() == Activity::Running);
        let sleeps_on_futex =
            i64::from(thread.call) == libc::SYS_futex && is_wait(operation as u32) && !is_running;
        let is_in_other_call = !sleeps_on_futex && thread.activity() == Activity::Asleep;
        let mut found = || {
            (sleeps_on_futex || (T::TELLS_BY_ITSELF && !is_in_other_call)).then_some(())?;
            let record = self.record(thread.tid, memory)?;
            let (key, word) = self
                .runtime
                .awaited(memory, record, word, thread.registers[1])?;
            if key == 0 {
                return Some(Explained::Idle);
            }
            self.checked(thread.tid, record, memory)?;
            let retries = self.runtime.retries(memory, key);
            Some(Explained::Waits(Awaited {
                word,
                retries,
                ..Awaited::lock(T::SOURCE, key)
            }))
        };
        found().unwrap_or(Explained::Not)
    }

    fn holder(&mut self, waiter: &Sighting, _: u64, memory: &Memory) -> Option<u32> {
        const MOST_SEARCHED: usize = 512;
        let records = Vec::from_iter(self.records.values().copied().take(MOST_SEARCHED));
        let holder = self
            .runtime
            .holder_for(memory, *self.records.get(&waiter.tid)?, &records)?;
        tid_in(&self.runtime.walk(), holder, memory)
    }

    /// An interpreter's frames are not on the thread's stack, so its depth says nothing of them.
    fn sleep(&mut self, thread: &Sighting, memory: &Memory) -> Option<(Option<Sleep>, u64)> {
        let walk = Some(self.runtime.walk()).filter(|walk| walk.how != ANCHOR)?;
        let frames = follow(&walk, self.record(thread.tid, memory)?, memory)?;
        Some((None, FixedState::default().hash_one(frames)))
    }

    fn object(&mut self, thread: &Sighting, memory: &Memory) -> Option<u64> {
        let record = self.record(thread.tid, memory)?;
        self.runtime.object(memory, record)
    }

    fn frames(&mut self, thread: &Sighting, memory: &Memory) -> Option<Vec<u64>> {
        let record = self.record(thread.tid, memory)?;
        follow(
            &self.runtime.walk(),
            self.checked(thread.tid, record, memory)?,
            memory,
        )
    }
}
