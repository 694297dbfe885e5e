//! Feeds the classes of one arena to the ledger.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use lockd_common::arena::{Live, address_of, class_of, tid_of};
use lockd_common::maps::{Image, LockId, LockKey};

use super::stuck::Ties;
use super::watched::Identity;
use crate::arena::{self, Contents, Origin};
use crate::clock;
use crate::diagnosis::deadlocks::Tie;
use crate::figures::{self, Figures};
use crate::kernel::maps::Maps;
use crate::kernel::uprobes::Probes;
use crate::ledger::{Feed, Ledger};
use crate::snapshot::Labels;

/// The counts of drops are the whole host's, so a false reading must not saturate one.
const MAX_DROPS_PER_READING: u64 = 1 << 32;

/// A reading takes some microseconds for each cell. This rest after it keeps readings that no one
/// asked for to a few thousandths of a core.
const REST_PER_CELL_NS: u64 = 1_000_000;
/// With a round added, it is less than the shortest `series_expiry`.
const LONGEST_REST_NS: u64 = 7 * clock::SECOND;

pub struct Arena {
    index: usize,
    pub base: u64,
    /// `None` if the process was gone before its files could be found.
    pub probes: Option<Arc<Probes>>,
    /// Those that are to take their place, while it is not known whether they can.
    pub next_probes: Option<Arc<Probes>>,
    feeds: BTreeMap<u16, Box<Feed>>,
    dropped: [u64; 3],
    /// When each hold was first seen, by its record, its mark and the acquisition that it was.
    holds: HashMap<(u64, u64, u64), u64>,
    /// For each class that is awaited, its acquisitions and when they were first seen to be so many.
    acquired: HashMap<u16, (u64, u64)>,
    /// Whether the preload library writes it.
    pub covers_pthreads: bool,
    /// The last copy, while its chunks arrive.
    pub copy: Contents,
    /// Whether a last copy came whole.
    pub copied: bool,
    /// The waits that had not ended in that copy.
    pub last_waits: Vec<Tie>,
    /// When its rest ends.
    pub due: u64,
}

impl Arena {
    pub fn new(index: usize, base: u64) -> Self {
        let (feeds, holds, copy) = Default::default();
        Self {
            index,
            base,
            probes: None,
            next_probes: None,
            feeds,
            dropped: [0; 3],
            holds,
            acquired: HashMap::new(),
            last_waits: Vec::new(),
            covers_pthreads: false,
            copy,
            copied: false,
            due: 0,
        }
    }

    /// Leaves out what happened before lockd came, of which the kernel has seen nothing.
    pub fn start_from(&mut self, identity: &mut Identity, contents: &Contents) {
        self.dropped = contents.dropped;
        for (id, sums) in &contents.sums {
            self.feed(*id, identity, contents, sums.baseline());
        }
    }

    pub fn record(
        &mut self,
        identity: &mut Identity,
        contents: &Contents,
        maps: &Maps,
        ledger: &mut Ledger,
    ) {
        let now = clock::now();
        let probed = self.probes.as_ref().is_some_and(|probes| probes.are_on());
        self.due = now + (contents.cells * REST_PER_CELL_NS).min(LONGEST_REST_NS);
        for (&id, sums) in &contents.sums {
            let kernel = maps
                .locks
                .get(self.key(identity.image, id))
                .unwrap_or_default();
            if let Some(feed) = self.feed(id, identity, contents, Figures::default()) {
                // A lock that no one has waited for has no stalls, seen or unseen.
                let figures = sums.figures(&kernel, probed || !sums.has_waited());
                ledger.record(feed, &figures, now);
            }
        }
        let mut newly_dropped = [0; 3];
        figures::advance(&mut newly_dropped, &mut self.dropped, &contents.dropped);
        for (reason, count) in std::iter::zip(arena::DROPS, newly_dropped) {
            ledger.count_dropped(reason, count.min(MAX_DROPS_PER_READING));
        }
    }

    /// A class keeps its first name, whatever the process writes there later.
    fn feed(
        &mut self,
        id: u16,
        identity: &mut Identity,
        contents: &Contents,
        baseline: Figures,
    ) -> Option<&mut Feed> {
        let class = contents.classes.get(&id)?;
        Some(self.feeds.entry(id).or_insert_with(|| {
            let symbol = match class.origin() {
                Origin::Given => None,
                Origin::Data(address) => identity.space.global(address),
                Origin::Code(address) => identity.space.call_site(address),
            };
            self.covers_pthreads |= class.kind().starts_with("pthread_");
            Box::new(Feed::new(
                identity.labels(symbol.unwrap_or_else(|| class.name()), class.kind()),
                baseline,
                identity.image.since,
            ))
        }))
    }

    /// Whether naming the new classes in `contents` needs the process's mappings.
    pub fn needs_symbols(&self, contents: &Contents) -> bool {
        let new = contents
            .sums
            .keys()
            .filter(|id| !self.feeds.contains_key(id));
        new.filter_map(|id| contents.classes.get(id))
            .any(|class| class.origin() != Origin::Given)
    }

    /// Says which series have stopped getting their stalls counted.
    pub fn note_if_unprobed(&self, ledger: &mut Ledger) {
        if self.probes.as_ref().is_some_and(|probes| probes.are_off()) {
            (self.feeds.values()).for_each(|feed| ledger.note_unprobed(&feed.labels));
        }
    }

    /// Adds the waits and holds that have not ended. Taking a lock reads no clock, so a hold's age
    /// counts from the first reading that saw it.
    pub fn ties(&mut self, contents: &Contents, ties: &mut Ties) {
        let (now, earlier) = (clock::now(), std::mem::take(&mut self.holds));
        let index = self.index;
        let tie = |live: &Live, mark, since: u64| Tie {
            tid: tid_of(live.owner),
            lock: LockId::new(index, class_of(mark)).0.into(),
            address: address_of(mark),
            since,
            age_ns: now.saturating_sub(since),
            still_ns: 0,
        };
        let mut held_for: HashMap<u64, u64> = HashMap::new();
        for (&record, live) in &contents.busy {
            for &mark in live.held.iter().filter(|&&mark| mark != 0) {
                let acquisition = contents.acquisitions.get(&(record, class_of(mark)));
                let key = (record, mark, acquisition.copied().unwrap_or(0));
                let since = earlier.get(&key).copied().unwrap_or(now);
                self.holds.insert(key, since);
                let hold = tie(live, mark, since);
                let longest = held_for.entry(hold.address).or_default();
                *longest = hold.age_ns.max(*longest);
                ties.holds.push(hold);
            }
        }
        let earlier = std::mem::take(&mut self.acquired);
        for live in contents
            .busy
            .values()
            .filter(|live| live.wait.in_progress())
        {
            let class = class_of(live.wait.mark);
            let count = contents
                .sums
                .get(&class)
                .map_or(0, |sums| sums.acquisitions());
            let unchanged = earlier.get(&class).filter(|seen| seen.0 == count);
            let (_, since) = *self
                .acquired
                .entry(class)
                .or_insert(*unchanged.unwrap_or(&(count, now)));
            let wait = tie(live, live.wait.mark, live.wait.started);
            // With no holder in sight, a name that no one acquires says as much.
            let still_ns = held_for
                .get(&wait.address)
                .map_or(now - since, |&held| held);
            ties.waits.push(Tie {
                still_ns: still_ns.min(wait.age_ns),
                ..wait
            });
        }
    }

    pub fn series(&self, class: u16) -> Option<&Labels> {
        Some(&self.feeds.get(&class)?.labels)
    }

    /// Its entries in the kernel's lock map.
    pub fn keys(&self, image: Image) -> impl Iterator<Item = LockKey> {
        self.feeds.keys().map(move |&id| self.key(image, id))
    }

    fn key(&self, image: Image, class: u16) -> LockKey {
        LockKey {
            image,
            lock: LockId::new(self.index, class).0.into(),
        }
    }
}
