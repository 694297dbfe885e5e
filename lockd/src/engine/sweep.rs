//! Makes up for notices that were lost, and lets go of what is no longer needed.

use std::collections::HashSet;

use lockd_common::maps::{Image, LAUNCHER};

use super::Engine;
use crate::clock;
use crate::kernel::events::Arrival;
use crate::target::process;

/// Listing a map walks all its buckets. An image that began and ended unheard is rare enough to
/// wait this long.
const ORPHANS_WAIT_NS: u64 = 30 * clock::SECOND;

impl Engine {
    pub(super) fn sweep(&mut self) {
        self.recover();
        // An image that had gone by now has sent all its events by the end of `take_events`.
        let maps = &self.kernel.maps;
        let gone: Vec<Image> = self
            .images
            .keys()
            .copied()
            .filter(|&image| maps.process(image).is_none())
            .collect();
        let (locks, futexes, threads) = if clock::now() >= self.orphans_due || !gone.is_empty() {
            self.orphans_due = clock::now() + ORPHANS_WAIT_NS;
            (maps.locks.keys(), maps.futexes.keys(), maps.threads.keys())
        } else {
            Default::default()
        };
        let processes: Vec<_> = maps
            .processes
            .entries()
            .filter(|(_, process)| process.flags & LAUNCHER == 0)
            .collect();
        let turned_away = self.turned_away.clone();
        self.take_events();
        self.turned_away
            .retain(|image| !turned_away.contains(image));
        gone.into_iter()
            .for_each(|image| self.ended(image, u64::MAX));

        for (pid, process) in processes {
            if !self.images.contains_key(&process.image)
                && let Some(executable) = process::executable_name(pid)
                && self.kernel.maps.process(process.image).is_some()
            {
                let arrival = Arrival {
                    image: process.image,
                    executable,
                    file: None,
                    flags: process.flags,
                };
                self.admit(arrival, None);
            }
            for (index, &base) in process
                .arenas
                .iter()
                .enumerate()
                .filter(|&(_, &base)| base != 0)
            {
                self.opened(process.image, index, base);
            }
        }
        let (maps, pids) = (
            &mut self.kernel.maps,
            self.images
                .keys()
                .map(|image| image.pid)
                .collect::<HashSet<u64>>(),
        );
        locks
            .into_iter()
            .filter(|key| !self.images.contains_key(&key.image))
            .for_each(|key| maps.locks.remove(key));
        futexes
            .into_iter()
            .filter(|key| !self.images.contains_key(&key.image))
            .for_each(|key| maps.remove_futex(key));
        threads
            .into_iter()
            .filter(|key| !pids.contains(&key.pid.into()))
            .for_each(|key| maps.threads.remove(key));
        self.restore_probes();
        self.ledger.age(clock::now());
        self.binaries.tidy();
    }

    /// Probes that made way for a writer go on again once it is done, if the file still has its notes.
    fn restore_probes(&mut self) {
        for (image, watched) in &mut self.images {
            for arena in watched.arenas.iter_mut().flatten() {
                let new = arena
                    .next_probes
                    .take_if(|probes| probes.are_on() || probes.are_off());
                if let Some(probes) = new.filter(|probes| !probes.were_lifted()) {
                    arena.probes = Some(probes);
                } else if arena.next_probes.is_none()
                    && arena
                        .probes
                        .as_ref()
                        .is_some_and(|probes| probes.were_lifted())
                {
                    let (prober, pid) = (&self.kernel.prober, image.pid as u32);
                    arena.next_probes = self.files.probe_for_arena(prober, pid, arena.base);
                }
            }
        }
    }
}
