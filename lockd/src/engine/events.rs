//! Follows the kernel's events through the life of each image.

use std::collections::HashMap;
use std::mem;

use lockd_common::futex::Futex;
use lockd_common::maps::{Image, LockKey};
use lockd_common::samples::{LEAVING, RELEASED, RESUMED, RUNNING, SPUN, Sample};

use super::arenas::Arena;
use super::collect::FINAL_COUNTS;
use super::files::PlainFiles;
use super::stuck::Ties;
use super::watched::{Identity, Watched};
use super::{Engine, samples};
use crate::arena::Contents;
use crate::kernel::events::Event;
use crate::target::watchdog;

/// A flood of events must not keep the engine from answering.
const EVENTS_PER_TURN: usize = 100_000;

impl Engine {
    pub(super) fn take_events(&mut self) {
        let mut cgroup_changed = false;
        for _ in 0..EVENTS_PER_TURN {
            match self.kernel.events.next() {
                Some(Event::Started(arrival)) => self.admit(arrival, None),
                Some(Event::Forked { child, parent }) => {
                    let image = child.image;
                    self.admit(child, parent);
                    if parent.is_none() {
                        // The kernel could not know of the arenas that it inherits.
                        self.adopt_files(image, &mut PlainFiles::new());
                    }
                }
                Some(Event::Opened { owner, arena, base }) => {
                    let image = owner.image;
                    self.admit(owner, None);
                    self.opened(image, arena, base);
                }
                Some(Event::Remapped(image)) => self.remapped(image),
                Some(Event::Sampled { sample, stack }) => self.sampled(sample, &stack),
                Some(Event::Chunk {
                    image,
                    arena,
                    first,
                    cells,
                }) => self.chunk(image, arena, first, &cells),
                Some(Event::Copied {
                    image,
                    arena,
                    cells,
                }) => self.copied(image, arena, cells),
                Some(Event::Ended { image, futexes }) => self.ended(image, futexes),
                Some(Event::CgroupChanged) => cgroup_changed = true,
                None => break,
            }
        }
        if cgroup_changed {
            self.follow_cgroups();
        }
        for failure in self.kernel.prober.failures() {
            self.problems.report(failure);
        }
        for subject in watchdog::newly_hung() {
            self.problems.report(format!(
                "reading {subject} has hung, so it is skipped until that read returns; \
                 look for a file system that does not answer"
            ));
        }
    }

    /// The kernel has watched this arena from its first count.
    pub(super) fn opened(&mut self, image: Image, index: usize, base: u64) {
        let watched = self.images.get_mut(&image);
        let Some(watched) = watched.filter(|watched| watched.arenas[index].is_none()) else {
            return;
        };
        let arena = watched.arenas[index].insert(Arena::new(index, base));
        arena.probes = watched.inherited_probes.remove(&base);
        if arena.probes.is_none() && self.kernel.maps.process(image).is_some() {
            arena.probes =
                (self.files).probe_for_arena(&self.kernel.prober, image.pid as u32, base);
            self.remapped(image);
        }
    }

    /// An arena's names are wanted when it is next read, by which time the process may be gone.
    fn remapped(&mut self, image: Image) {
        if let Some(watched) = self.images.get_mut(&image) {
            watched.identity.space.expire();
            if watched.arenas.iter().any(Option::is_some) {
                (watched.identity).refresh_space(&self.kernel.maps, &mut self.binaries);
            }
        }
    }

    fn sampled(&mut self, sample: Box<Sample>, stack: &[u8]) {
        let Some(Watched {
            identity,
            futexes,
            samples,
            ..
        }) = self.images.get_mut(&sample.image)
        else {
            return;
        };
        match sample.event {
            RESUMED => return samples.resumed(&sample),
            SPUN => return samples.spun(&sample),
            _ => {}
        }
        identity.refresh_space(&self.kernel.maps, &mut self.binaries);
        let trace = identity
            .space
            .unwind(&mut self.unwinding, sample.registers, stack);
        if let Some(futex) = samples::involved(&sample)
            .iter()
            .find(|lock| lock.held == 0)
            .and_then(|lock| Futex::from_lock(lock.lock))
        {
            futexes.sighted(sample.image, futex, &trace, &mut self.kernel.maps);
        }
        match sample.event {
            RUNNING => samples.running(&sample, &trace),
            LEAVING => samples.leaving(sample, trace),
            RELEASED => samples.released(&sample, trace),
            _ => {}
        }
    }

    fn chunk(&mut self, image: Image, index: usize, first: u64, cells: &[u8]) {
        let Some((identity, arena)) = arena_of(&mut self.images, image, index) else {
            return;
        };
        if first == 0 {
            arena.copy = Contents::at(arena.base);
        }
        // Without its header, the rest cannot be known to be of a version that this lockd reads.
        if (first == 0 || arena.copy.cells > 0)
            && let Err(error) = arena.copy.add(first, cells)
        {
            self.problems.report(identity.cannot_profile(error));
            arena.copy = Contents::default();
        }
    }

    fn copied(&mut self, image: Image, index: usize, cells: u64) {
        let Some((identity, arena)) = arena_of(&mut self.images, image, index) else {
            return;
        };
        let contents = mem::take(&mut arena.copy);
        arena.copied = contents.cells == cells;
        arena.record(identity, &contents, &self.kernel.maps, &mut self.ledger);
        let mut ties = Ties::default();
        arena.ties(&contents, &mut ties);
        arena.last_waits = ties.waits;
    }

    /// `futexes` is how many entries the image has ever made in the futex map.
    pub(super) fn ended(&mut self, image: Image, futexes: u64) {
        self.orphans_due = 0;
        let Some(mut watched) = self.images.remove(&image) else {
            return;
        };
        let search = || {
            self.kernel
                .maps
                .futexes
                .keys()
                .into_iter()
                .filter(|key| key.image == image)
                .map(|key| Futex(key.lock))
                .collect()
        };
        let futexes = watched.futexes.all(futexes).unwrap_or_else(search);
        self.read_futexes(&mut watched, &futexes);
        self.file_samples(&mut watched);
        if watched.note_abandoned_waits(&mut self.ledger) && self.single_run {
            self.past_deadlocks.append(&mut watched.deadlocks);
        }

        let (maps, mut probed) = (&mut self.kernel.maps, false);
        futexes.iter().for_each(|futex| {
            maps.remove_futex(LockKey {
                image,
                lock: futex.0,
            })
        });
        maps.evicted.remove(image);
        for arena in watched.arenas.into_iter().flatten() {
            self.ledger
                .count_dropped(FINAL_COUNTS, (!arena.copied).into());
            arena.keys(image).for_each(|key| maps.locks.remove(key));
            probed |= arena.probes.is_some();
        }
        if probed {
            self.kernel.prober.tidy();
        }
    }
}

fn arena_of(
    images: &mut HashMap<Image, Watched>,
    image: Image,
    index: usize,
) -> Option<(&mut Identity, &mut Arena)> {
    let watched = images.get_mut(&image)?;
    Some((&mut watched.identity, watched.arenas[index].as_mut()?))
}
