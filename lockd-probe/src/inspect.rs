//! Lets a test read what its own process has recorded, with no daemon and no privilege.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use lockd_common::arena::{CLASS_CELL, COUNTERS_CELL, Class};

use crate::arena::Arena;
use crate::local::{self, Counters};
use crate::sites;

/// Sums over every thread.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub acquisitions: u64,
    pub contentions: u64,
    pub timeouts: u64,
    pub wait_ns: u64,
    pub hold_ns: u64,
    /// The weights of the timed holds: an estimate of `acquisitions`.
    pub holds: u64,
}

/// The totals of the locks with this name and kind.
pub fn totals(name: &str, kind: &str) -> Totals {
    let mut totals = Totals::default();
    let Some(arena) = Arena::existing() else {
        return totals;
    };
    let is =
        |padded: &[u8], text: &str| padded.split(|&byte| byte == 0).next() == Some(text.as_bytes());
    // SAFETY: the types and the layouts match.
    let (classes, all_counters) = unsafe {
        (
            arena.cells::<Class<AtomicU64>>(CLASS_CELL),
            arena.cells::<Counters>(COUNTERS_CELL),
        )
    };
    let ids: Vec<u64> = classes
        .filter(|class| is(&class.name, name) && is(&class.kind, kind))
        .map(|class| class.id.load(Relaxed))
        .collect();
    for counters in all_counters.filter(|counters| ids.contains(&counters.class.load(Relaxed))) {
        totals.acquisitions += counters.acquisitions.load(Relaxed);
        totals.contentions += counters.contentions.load(Relaxed);
        totals.timeouts += counters.timeouts.load(Relaxed);
        totals.wait_ns += counters.wait_ns.load(Relaxed);
        totals.hold_ns += counters.hold_ns.load(Relaxed);
        totals.holds += counters
            .holds
            .iter()
            .map(|weight| weight.load(Relaxed))
            .sum::<u64>();
    }
    totals
}

/// How many locks this thread has marked as held.
pub fn marked_held() -> usize {
    let record = local::with(|local| local.record.get());
    record.map_or(0, |record| {
        record
            .live
            .held
            .iter()
            .filter(|slot| slot.load(Relaxed) != 0)
            .count()
    })
}

/// The instruction that lockd's uprobe replaces, by which a process knows that it is watched.
pub fn probe_site() -> *const u8 {
    sites::waiting as *const u8
}

/// How many cells of the arena are in use.
pub fn cells() -> u64 {
    Arena::existing().map_or(0, |arena| arena.header().cells.load(Relaxed))
}

/// The counts of what was dropped: nested too deeply, names, and not recorded at all.
pub fn dropped() -> [u64; 3] {
    let Some(header) = Arena::existing().map(Arena::header) else {
        return [0; 3];
    };
    [
        &header.dropped_nested,
        &header.dropped_names,
        &header.dropped_unrecorded,
    ]
    .map(|count| count.load(Relaxed))
}
