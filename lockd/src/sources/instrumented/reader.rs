//! Turns the readings of one arena into facts.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use lockd_common::arena::{Live, address_of, class_of, tid_of};
use lockd_common::process::{Image, LockKey};
use lockd_common::sources::instrumented::{ClassId, ID, LockCounts};

use super::arena::{Contents, Origin};
use super::losses::DROPPED_BY_THE_PROCESS;
use super::tasks::Tasks;
use crate::bpf::Table;
use crate::bpf::uprobes::Probes;
use crate::model::stats::{self, Stats};
use crate::model::{Api, Fact, Hold, LockClass, LockId, Wait, clock};
use crate::sources::context::Context;

/// The counts of drops are the whole host's, so a false reading must not saturate one.
const MAX_DROPS_PER_READING: u64 = 1 << 32;

/// A reading takes some microseconds for each cell. This rest after it keeps readings that no one
/// asked for to a few thousandths of a core.
const REST_PER_CELL_NS: u64 = 1_000_000;
/// With a round added, it is less than the shortest `series_expiry`.
const LONGEST_REST_NS: u64 = 7 * clock::SECOND;

#[derive(Default)]
pub struct Reader {
    index: usize,
    pub base: u64,
    /// `None` if the process was gone before its files could be found.
    pub probes: Option<Arc<Probes>>,
    /// Those that are to take their place, while it is not known whether they can.
    pub next_probes: Option<Arc<Probes>>,
    /// When they were last lifted for a stop of lockd, as far as that has been counted.
    pub suspended_at: u64,
    /// A class keeps its first name, whatever the process writes there later.
    named: BTreeSet<u16>,
    dropped: [u64; 3],
    /// When each hold was first seen, by its record, its mark and the acquisition that it was.
    holds: HashMap<(u64, u64, u64), u64>,
    /// For each class that is awaited, its acquisitions and when they were first seen to be so many.
    acquired: HashMap<u16, (u64, u64)>,
    /// The last copy, while its chunks arrive.
    pub copy: Contents,
    /// Whether a last copy came whole.
    pub copied: bool,
    /// The waits that had not ended in that copy.
    pub last_waits: Vec<Wait>,
    pub tasks: Tasks,
    /// When its rest ends.
    pub due: u64,
}

impl Reader {
    pub fn new(index: usize, base: u64) -> Self {
        Self {
            index,
            base,
            ..Self::default()
        }
    }

    /// Leaves out what happened before lockd came, of which the kernel has seen nothing.
    pub fn start_from(&mut self, cx: &mut Context, contents: &Contents) {
        self.dropped = contents.dropped;
        for (&id, sums) in &contents.sums {
            self.name(cx, id, contents, &sums.baseline());
        }
    }

    pub fn count(
        &mut self,
        cx: &mut Context,
        contents: &Contents,
        locks: &Table<LockKey, LockCounts>,
    ) {
        let probed = self.probes.as_ref().is_some_and(|probes| probes.are_on());
        self.due = clock::now() + (contents.cells * REST_PER_CELL_NS).min(LONGEST_REST_NS);
        let nothing = Stats::default();
        for (&id, sums) in &contents.sums {
            if self.name(cx, id, contents, &nothing) {
                let kernel = locks.get(self.key(cx.image(), id)).unwrap_or_default();
                // A lock that no one has waited for has no stalls, seen or unseen.
                let mut stats = sums.stats(&kernel, probed || !sums.has_waited());
                if contents.classes[&id].is_of_tasks() {
                    stats = self.tasks.complete(self.class(id), stats, probed);
                }
                cx.say(Fact::Counted(self.class(id), &stats));
            }
        }
        let mut newly_dropped = [0; 3];
        stats::advance(&mut newly_dropped, &mut self.dropped, &contents.dropped);
        for (reason, count) in std::iter::zip(DROPPED_BY_THE_PROCESS, newly_dropped) {
            cx.say(Fact::Dropped(reason, count.min(MAX_DROPS_PER_READING)));
        }
    }

    /// Names the class if it is new. Returns false if the arena does not describe it.
    fn name(&mut self, cx: &mut Context, id: u16, contents: &Contents, baseline: &Stats) -> bool {
        let Some(class) = contents.classes.get(&id) else {
            return false;
        };
        if self.named.insert(id) {
            let symbol = match class.origin() {
                Origin::Given => None,
                Origin::Data(address) => cx.target.space.global(address),
                Origin::Code(address) => cx.target.space.call_site(address),
            };
            let kind = class.kind();
            if kind.api != Api::Other && !cx.target.covered.contains(&kind.api) {
                cx.target.covered.push(kind.api);
            }
            cx.say(Fact::Named {
                class: self.class(id),
                name: symbol.unwrap_or_else(|| class.name()),
                kind,
                baseline,
            });
        }
        true
    }

    /// Whether naming the new classes in `contents` needs the process's mappings.
    pub fn needs_symbols(&self, contents: &Contents) -> bool {
        let new = contents.sums.keys().filter(|id| !self.named.contains(id));
        new.filter_map(|id| contents.classes.get(id))
            .any(|class| class.origin() != Origin::Given)
    }

    pub fn say_if_unprobed(&self, cx: &mut Context) {
        if self.probes.as_ref().is_some_and(|probes| probes.are_off()) {
            (self.named.iter()).for_each(|&id| cx.say(Fact::Unprobed(self.class(id))));
        }
    }

    /// The waits and holds that have not ended. A hold is not timed unless it is sampled, so its age
    /// counts from the first reading that saw it.
    pub fn unfinished(&mut self, cx: &mut Context, contents: &Contents) -> (Vec<Wait>, Vec<Hold>) {
        let image = cx.image();
        let holds = self.holds_in(image, contents);
        let mut held_for: HashMap<LockId, u64> = HashMap::new();
        for hold in &holds {
            let longest = held_for.entry(hold.lock).or_default();
            *longest = hold.age_ns.max(*longest);
        }
        let (now, earlier) = (clock::now(), std::mem::take(&mut self.acquired));
        let wait = |live: &Live| {
            let (id, lock) = (class_of(live.wait.mark), lock_of(image, live.wait.mark));
            let count = contents.sums.get(&id).map_or(0, |sums| sums.acquisitions());
            let unchanged = earlier.get(&id).copied().filter(|seen| seen.0 == count);
            let (_, since) = *self
                .acquired
                .entry(id)
                .or_insert(unchanged.unwrap_or((count, now)));
            let age_ns = now.saturating_sub(live.wait.started);
            // With no holder in sight, a name that no one acquires says as much.
            let still_ns = held_for.get(&lock).map_or(now - since, |&held| held);
            Wait {
                tid: tid_of(live.owner),
                class: self.class(id),
                lock,
                since: now - age_ns,
                age_ns,
                still_ns: still_ns.min(age_ns),
                counted_ns: 0,
                is_lower_bound: false,
                behind: (0, 0),
            }
        };
        let waiting = contents
            .busy
            .values()
            .filter(|live| live.wait.in_progress());
        let mut waits: Vec<Wait> = waiting.map(wait).collect();
        for queue in &contents.queues {
            let (class, lock) = (self.class(class_of(queue.mark)), lock_of(image, queue.mark));
            waits.push(self.tasks.oldest_wait(cx, class, lock, queue));
        }
        (waits, holds)
    }

    fn holds_in(&mut self, image: Image, contents: &Contents) -> Vec<Hold> {
        let (now, earlier) = (clock::now(), std::mem::take(&mut self.holds));
        let mut holds = Vec::new();
        for (&record, live) in &contents.busy {
            for &mark in live.held.iter().filter(|&&mark| mark != 0) {
                let acquisition = contents.acquisitions.get(&(record, class_of(mark)));
                let key = (record, mark, acquisition.copied().unwrap_or(0));
                let since = earlier.get(&key).copied().unwrap_or(now);
                self.holds.insert(key, since);
                holds.push(Hold {
                    tid: tid_of(live.owner),
                    class: self.class(class_of(mark)),
                    lock: lock_of(image, mark),
                    age_ns: now - since,
                });
            }
        }
        holds
    }

    /// Its entries in the kernel's lock map.
    pub fn keys(&self, image: Image) -> impl Iterator<Item = LockKey> {
        self.named.iter().map(move |&id| self.key(image, id))
    }

    fn key(&self, image: Image, id: u16) -> LockKey {
        let lock = self.class(id).key;
        LockKey { image, lock }
    }

    pub fn class(&self, id: u16) -> LockClass {
        LockClass {
            source: ID,
            key: ClassId::new(self.index, id).0.into(),
        }
    }
}

fn lock_of(image: Image, mark: u64) -> LockId {
    let address = address_of(mark);
    LockId::Private { image, address }
}
