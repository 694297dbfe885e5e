//! Follows the kernel's events through the life of each image.

use std::collections::HashMap;
use std::mem;

use lockd_common::futex::Futex;
use lockd_common::maps::{Image, LockKey};
use lockd_common::samples::{LEAVING, RESUMED, RUNNING, Sample};

use super::arenas::Arena;
use super::collect::FINAL_COUNTS;
use super::files::{self, PlainFiles};
use super::watched::{Identity, Watched};
use super::{Engine, samples};
use crate::arena::Contents;
use crate::kernel::events::Event;

/// A flood of events must not keep the engine from answering.
const EVENTS_PER_TURN: usize = 100_000;

impl Engine {
    pub(super) fn take_events(&mut self) {
        let mut cgroup_changed = false;
        for _ in 0..EVENTS_PER_TURN {
            match self.kernel.events.next() {
                Some(Event::Started {
                    image,
                    executable,
                    parent,
                }) => self.admit(image, executable, parent),
                Some(Event::Opened {
                    image,
                    executable,
                    arena,
                    base,
                }) => {
                    self.admit(image, executable, None);
                    self.opened(image, arena, base);
                }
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
    }

    /// The kernel has watched this arena from its first count.
    pub(super) fn opened(&mut self, image: Image, index: usize, base: u64) {
        let Some(Watched {
            identity, arenas, ..
        }) = self
            .images
            .get_mut(&image)
            .filter(|watched| watched.arenas[index].is_none())
        else {
            return;
        };
        let arena = arenas[index].insert(Arena::new(index, base));
        identity.space.expire();
        identity.refresh_space(&self.kernel.maps, &mut self.binaries);
        if self.kernel.maps.process(image).is_some() {
            let file = files::instrumented(image.pid as u32, &mut PlainFiles::new())
                .find(|file| file.arenas.contains(&base));
            arena.probes = file.and_then(|file| self.files.probe(&self.kernel.prober, file));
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
        if !matches!(sample.event, RUNNING | LEAVING) {
            return if sample.event == RESUMED {
                samples.resumed(&sample)
            } else {
                samples.spun(&sample)
            };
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
            futexes.sighted(futex, &trace);
        }
        if sample.event == RUNNING {
            samples.running(&sample, &trace)
        } else {
            samples.leaving(sample, trace)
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

        let (maps, mut probed) = (&mut self.kernel.maps, false);
        futexes.iter().for_each(|futex| {
            maps.futexes.remove(LockKey {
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
