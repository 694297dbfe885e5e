//! Begins to watch a process that was already running.

use std::collections::HashMap;

use lockd_common::arena::{class_of, tid_of};
use lockd_common::futex::{Futex, NAMING_SAMPLES, Shape};
use lockd_common::maps::{Image, LockId, SELECTED};

use super::Engine;
use super::arenas::Arena;
use super::files::{self, Instrumented, PlainFiles};
use crate::clock;
use crate::kernel::events::Arrival;
use crate::target::{memory, process, threads};

impl Engine {
    /// Returns how many were not watched before.
    pub(super) fn adopt_all_instrumented(&mut self) -> u64 {
        let (mut plain, mut adopted) = (PlainFiles::new(), 0);
        for pid in process::all() {
            if self.kernel.maps.processes.get(pid).is_none()
                && files::instrumented(pid, &mut plain)
                    .iter()
                    .any(|file| !file.arenas.is_empty())
            {
                adopted += u64::from(self.adopt(pid, 0, &mut plain).is_some());
            }
        }
        adopted
    }

    pub(super) fn adopt(&mut self, pid: u32, flags: u64, plain: &mut PlainFiles) -> Option<()> {
        process::executable_name(pid).filter(|_| pid != std::process::id())?;
        // First, so that an arena that opens after the search below is heard, and so is an exec.
        let image = self.enter(pid, flags)?;
        let Some(executable) = process::executable_name(pid) else {
            // It exited before it was in the map, so the kernel will not take it out.
            self.kernel.control.unwatch(image);
            return None;
        };
        let arrival = Arrival {
            image,
            executable,
            file: None,
            flags,
        };
        self.admit(arrival, None);
        self.images.get(&image)?;
        self.adopt_files(image, plain);
        if flags & SELECTED != 0 {
            self.adopt_sleepers(image);
        }
        Some(())
    }

    /// A thread that sleeps already passes no switch until its wait ends, if it ever does.
    fn adopt_sleepers(&mut self, image: Image) -> Option<()> {
        let (watched, pid) = (self.images.get_mut(&image)?, image.pid as u32);
        let mut sleepers: HashMap<Futex, u64> = HashMap::new();
        for (outer, task) in threads::all(pid) {
            let Some(sleeper) = threads::sleeper(pid, outer) else {
                continue;
            };
            // The kernel knows one in an instrumented wait already, and refuses it.
            let assume =
                |&futex: &Futex| self.kernel.control.assume_sleeping(image, task.tid, futex);
            let Some(futex) = sleeper.futex.filter(assume) else {
                continue;
            };
            let seen = sleepers.entry(futex).or_default();
            *seen += 1;
            if futex.shape() != Shape::Other || *seen <= NAMING_SAMPLES {
                let identity = &mut watched.identity;
                identity.refresh_space(&self.kernel.maps, &mut self.binaries);
                let trace =
                    (identity.space).unwind(&mut self.unwinding, sleeper.registers, &sleeper.stack);
                watched
                    .futexes
                    .sighted(image, futex, &trace, &mut self.kernel.maps);
                watched
                    .samples
                    .asleep_since(image.since, task.tid, futex, trace);
            }
        }
        Some(())
    }

    /// Puts a process in the kernel's map, or adds to its flags there.
    pub(super) fn enter(&mut self, pid: u32, flags: u64) -> Option<Image> {
        let image = Image {
            since: clock::now(),
            pid: pid.into(),
        };
        self.kernel.control.watch(image, flags);
        Some(self.kernel.maps.processes.get(pid)?.image)
    }

    /// Finds the arenas that the kernel has not heard of. Returns how many there were.
    pub(super) fn adopt_files(&mut self, image: Image, plain: &mut PlainFiles) -> u64 {
        let files = files::instrumented(image.pid as u32, plain);
        files
            .into_iter()
            .map(|file| self.adopt_file(image, file))
            .sum()
    }

    fn adopt_file(&mut self, image: Image, file: Instrumented) -> u64 {
        let mut adopted = Vec::new();
        for &base in &file.arenas {
            match self.adopt_arena(image, base) {
                Ok(index) => adopted.extend(index),
                Err(error) => self.problems.report(format!(
                    "cannot profile {} in process {}: {error:#}",
                    file.name, image.pid
                )),
            }
        }
        if let Some(watched) = self.images.get_mut(&image).filter(|_| !adopted.is_empty()) {
            let probes = self.files.probe(&self.kernel.prober, file);
            for &index in &adopted {
                if let Some(arena) = &mut watched.arenas[index] {
                    arena.probes = Some(probes.clone());
                }
            }
        }
        adopted.len() as u64
    }

    /// Returns the arena's number, unless there was nothing to do.
    fn adopt_arena(&mut self, image: Image, base: u64) -> anyhow::Result<Option<usize>> {
        let (pid, control) = (image.pid as u32, &self.kernel.control);
        let is_new = (self.kernel.maps.process(image))
            .is_some_and(|known| !known.arenas.contains(&base) && !known.inherited.contains(&base));
        let Some(watched) = self.images.get_mut(&image).filter(|_| is_new) else {
            return Ok(None);
        };
        if Some(memory::with(pid, move |memory| memory.header(base))??.pid) != process::own_pid(pid)
        {
            // It is the parent's, though a child of `fork` is about to make it its own.
            control.inherit_arena(image, base);
            return Ok(None);
        }
        let contents = memory::with(pid, move |memory| memory.arena(base))??;
        let Some(index) = control.add_arena(image, base) else {
            return Ok(None);
        };
        // The kernel has not seen these waiters leave their CPUs, so a sleep that is under way would
        // pass for spin. If one is in fact running, its next switch overwrites this.
        for live in contents
            .busy
            .values()
            .filter(|live| live.wait.in_progress())
        {
            let lock = LockId::new(index, class_of(live.wait.mark));
            control.assume_waiting(image, tid_of(live.owner), lock, live.wait.started);
        }
        watched
            .identity
            .refresh_space(&self.kernel.maps, &mut self.binaries);
        watched.arenas[index]
            .insert(Arena::new(index, base))
            .start_from(&mut watched.identity, &contents);
        Ok(Some(index))
    }
}
