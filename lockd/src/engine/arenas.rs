//! Feeds the classes of one arena to the ledger.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use lockd_common::arena::{address_of, class_of, tid_of};
use lockd_common::maps::{Image, LockId, LockKey};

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
    feeds: BTreeMap<u16, Box<Feed>>,
    dropped: [u64; 3],
    /// When each hold was first seen, by its record, its mark and the acquisition that it was.
    holds: HashMap<(u64, u64, u64), u64>,
    /// Whether the preload library writes it.
    pub covers_pthreads: bool,
    /// The last copy, while its chunks arrive.
    pub copy: Contents,
    /// Whether a last copy came whole.
    pub copied: bool,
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
            feeds,
            dropped: [0; 3],
            holds,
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
        let (now, probed) = (
            clock::now(),
            !self.probes.as_ref().is_some_and(|probes| probes.failed()),
        );
        self.due = now + (contents.cells * REST_PER_CELL_NS).min(LONGEST_REST_NS);
        for (&id, sums) in &contents.sums {
            let kernel = maps
                .locks
                .get(self.key(identity.image, id))
                .unwrap_or_default();
            if let Some(feed) = self.feed(id, identity, contents, Figures::default()) {
                ledger.record(feed, &sums.figures(&kernel, probed), now);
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
        contents
            .classes
            .iter()
            .any(|(id, class)| class.origin() != Origin::Given && !self.feeds.contains_key(id))
    }

    /// Adds the waits and holds that have not ended. Taking a lock reads no clock, so a hold's age
    /// counts from the first reading that saw it.
    pub fn ties(&mut self, contents: &Contents, waits: &mut Vec<Tie>, holds: &mut Vec<Tie>) {
        let (now, earlier) = (clock::now(), std::mem::take(&mut self.holds));
        for (&record, live) in &contents.busy {
            let tie = |mark, since: u64| Tie {
                tid: tid_of(live.owner),
                lock: LockId::new(self.index, class_of(mark)).0.into(),
                address: address_of(mark),
                age_ns: now.saturating_sub(since),
            };
            waits.extend(
                live.wait
                    .in_progress()
                    .then(|| tie(live.wait.mark, live.wait.started)),
            );
            for &mark in live.held.iter().filter(|&&mark| mark != 0) {
                let hold = (
                    record,
                    mark,
                    contents
                        .acquisitions
                        .get(&(record, class_of(mark)))
                        .copied()
                        .unwrap_or(0),
                );
                holds.push(tie(
                    mark,
                    *self
                        .holds
                        .entry(hold)
                        .or_insert(earlier.get(&hold).copied().unwrap_or(now)),
                ));
            }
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
