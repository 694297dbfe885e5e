//! Reads every watched image into the ledger.

use std::collections::HashMap;
use std::io::ErrorKind;

use lockd_common::futex::Futex;
use lockd_common::maps::{Image, LockKey, Thread};

use super::stuck::Ties;
use super::watched::Watched;
use super::{Engine, recover};
use crate::target::memory;
use crate::{arena, clock};

/// An image ended, and what it counted since it was last read is lost.
pub const FINAL_COUNTS: &str = "final_counts";

/// The reasons for drops that the daemon itself counts.
pub fn reasons() -> impl Iterator<Item = &'static str> {
    arena::DROPS
        .into_iter()
        .chain([FINAL_COUNTS, recover::NOTICED_LATE])
}

impl Engine {
    pub(super) fn collect(&mut self) {
        self.collect_if(|_| true);
    }

    /// For a round that no one has asked for. A daemon leaves out large arenas that it read lately.
    pub(super) fn collect_what_is_due(&mut self) {
        let (now, all) = (clock::now(), self.single_run);
        self.collect_if(|watched| all || watched.is_due(now));
    }

    fn collect_if(&mut self, is_due: impl Fn(&Watched) -> bool) {
        let mut futexes: HashMap<Image, Vec<Futex>> = HashMap::new();
        for key in self.kernel.maps.futexes.keys() {
            futexes.entry(key.image).or_default().push(Futex(key.lock));
        }
        // The samples that name those futexes were sent before they were listed.
        self.take_events();
        let mut sleepers: HashMap<u64, Vec<(u32, Thread)>> = HashMap::new();
        if !futexes.is_empty() {
            for (key, thread) in self
                .kernel
                .maps
                .threads
                .entries()
                .filter(|(_, thread)| thread.off_since != 0 && thread.futex != 0)
            {
                sleepers
                    .entry(key.pid.into())
                    .or_default()
                    .push((key.tid, thread));
            }
        }
        self.ledger.forget_present();
        for image in self.images.keys().copied().collect::<Vec<_>>() {
            let Some(mut watched) = self.images.remove(&image) else {
                continue;
            };
            let (due, mut ties) = (is_due(&watched), Ties::default());
            if due {
                self.read_arenas(&mut watched, &mut ties);
            }
            for arena in watched.arenas.iter().flatten() {
                arena.note_if_unprobed(&mut self.ledger);
            }
            self.read_futexes(&mut watched, &futexes.remove(&image).unwrap_or_default());
            if due {
                let sleepers = sleepers.remove(&image.pid).unwrap_or_default();
                watched.futex_ties(&sleepers, &mut ties);
                self.find_stacks_of_old_waits(&mut watched, &ties.waits);
                watched.note_ties(&ties, &mut self.ledger);
                self.file_samples(&mut watched);
            }
            self.images.insert(image, watched);
        }
        // The last copies of those that ended meanwhile.
        self.take_events();
    }

    fn read_arenas(
        &mut self,
        Watched {
            identity, arenas, ..
        }: &mut Watched,
        ties: &mut Ties,
    ) {
        let pid = identity.image.pid as u32;
        for arena in arenas.iter_mut().flatten() {
            let base = arena.base;
            let contents = memory::with(pid, move |memory| memory.arena(base))
                .unwrap_or_else(|hung| Err(hung.into()));
            // Checked afterwards: the id may have been another program's by the time of the read.
            if self.kernel.maps.process(identity.image).is_none() {
                return;
            }
            match contents {
                Ok(contents) => {
                    if arena.needs_symbols(&contents) {
                        // A class keeps its first name, so this cannot be put off.
                        identity.reload_space(&self.kernel.maps, &mut self.binaries);
                    }
                    arena.record(identity, &contents, &self.kernel.maps, &mut self.ledger);
                    arena.ties(&contents, ties);
                }
                // It is in the middle of an exit or an exec. A hang is reported once, elsewhere.
                Err(memory::Error::Unreadable(error))
                    if error.kind() != ErrorKind::PermissionDenied => {}
                Err(error) => self.problems.report(identity.cannot_profile(error)),
            }
        }
    }

    pub(super) fn read_futexes(
        &mut self,
        Watched {
            identity,
            arenas,
            futexes,
            ..
        }: &mut Watched,
        listed: &[Futex],
    ) {
        let preloaded = arenas.iter().flatten().any(|arena| arena.covers_pthreads);
        for &futex in listed {
            let key = LockKey {
                image: identity.image,
                lock: futex.0,
            };
            if let Some(counts) = self.kernel.maps.futexes.get(key) {
                futexes.record(identity, futex, &counts, preloaded, &mut self.ledger);
                futexes.evict_if_quiet(key, &mut self.kernel.maps);
            }
        }
        futexes.keep_series(&mut self.ledger);
    }

    /// Moves the stacks and stalls of an image to its locks' series. Those of idle waits end here.
    pub(super) fn file_samples(&mut self, watched: &mut Watched) {
        let mut releasers = std::mem::take(&mut watched.samples.releasers);
        for &lock in releasers.keys() {
            watched.samples.profiles.entry(lock).or_default();
        }
        for (lock, mut profile) in std::mem::take(&mut watched.samples.profiles) {
            // Where no stack from inside the hold can be had, the unlock stands in for it.
            let releasers = releasers.remove(&lock);
            let is_partial = self.kernel.no_sampling.is_some() && releasers.is_some();
            if !watched.knows_holder(lock) || is_partial {
                profile.holders = releasers.unwrap_or_default();
            }
            if let Some(labels) = watched.series(lock) {
                self.ledger.add_stacks(labels, profile);
            }
        }
        for (lock, mut sighting) in watched.samples.take_stalls() {
            if let Some(labels) = watched
                .series(lock)
                .filter(|_| watched.knows_holder(lock))
                .cloned()
            {
                (
                    sighting.stall.service,
                    sighting.stall.lock,
                    sighting.stall.kind,
                ) = (labels.service, labels.lock, labels.kind);
                self.timeline.add(sighting);
            }
        }
    }
}
