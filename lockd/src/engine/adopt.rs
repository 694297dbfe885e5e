//! Begins to watch a process that was already running.

use lockd_common::arena::{Live, class_of, tid_of};
use lockd_common::futex::Shape;
use lockd_common::maps::{Image, LockId, Loss, Process, SELECTED, Thread, ThreadKey};

use super::Engine;
use super::arenas::Arena;
use super::files::{self, Instrumented, PlainFiles};
use super::watched::Watched;
use crate::clock;
use crate::kernel::maps;
use crate::target::memory::Memory;
use crate::target::{process, threads};

impl Engine {
    /// One that has taken no lock yet will ring the bell when it does.
    pub(super) fn adopt_all_instrumented(&mut self) {
        let mut plain = PlainFiles::new();
        for pid in process::all() {
            if files::instrumented(pid, &mut plain).any(|file| !file.arenas.is_empty()) {
                self.adopt(pid, 0, &mut plain);
            }
        }
    }

    pub(super) fn adopt(&mut self, pid: u32, flags: u64, plain: &mut PlainFiles) -> Option<()> {
        let executable = process::executable_name(pid).filter(|_| pid != std::process::id())?;
        // First, so that an arena that opens after the search below is heard.
        let image = self.enter(pid, flags)?;
        if process::executable_name(pid).is_none() {
            // It exited before it was in the map, so the kernel will not take it out.
            self.kernel.maps.processes.remove(pid);
            return None;
        }
        self.admit(image, executable, None);
        self.images.get(&image)?;
        for file in files::instrumented(pid, plain).collect::<Vec<_>>() {
            self.adopt_file(image, file);
        }
        if flags & SELECTED != 0 {
            self.adopt_sleepers(image);
        }
        Some(())
    }

    /// A program that has hung already will never pass a switch again.
    fn adopt_sleepers(&mut self, image: Image) -> Option<()> {
        let (
            Watched {
                identity,
                futexes,
                samples,
                ..
            },
            pid,
        ) = (self.images.get_mut(&image)?, image.pid as u32);
        let memory = Memory::open(pid).ok()?;
        for (outer, task) in threads::all(pid) {
            // One in an instrumented wait has been given a state already.
            let unknown = self
                .kernel
                .maps
                .threads
                .get(ThreadKey { pid, tid: task.tid })
                .is_none();
            if let Some((futex, registers)) = threads::sleeping_on(pid, outer)
                .filter(|(futex, _)| unknown && futex.shape() != Shape::Other)
            {
                identity.refresh_space(&self.kernel.maps, &mut self.binaries);
                let trace = identity.space.unwind(
                    &mut self.unwinding,
                    registers,
                    &memory.stack(registers[1]),
                );
                futexes.sighted(futex, &trace);
                futexes.early_sleepers.push((outer, task.tid, futex));
                samples.waits_at(task.tid, futex.0, &trace);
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
        self.kernel.maps.enter(Process {
            image,
            flags,
            ..Process::default()
        });
        let processes = &mut self.kernel.maps.processes;
        let Some(process) = processes.get(pid) else {
            self.ledger.count_dropped(maps::reason(Loss::Processes), 1);
            return None;
        };
        if process.flags & flags != flags {
            processes.replace(
                pid,
                Process {
                    flags: process.flags | flags,
                    ..process
                },
            );
        }
        Some(process.image)
    }

    fn adopt_file(&mut self, image: Image, file: Instrumented) {
        let pid = image.pid as u32;
        let mut adopted = Vec::new();
        for &base in &file.arenas {
            match self.adopt_arena(image, base) {
                Ok(index) => adopted.extend(index),
                Err(error) => self.problems.report(format!(
                    "cannot profile {} in process {pid}: {error:#}",
                    file.name
                )),
            }
        }
        if !adopted.is_empty() {
            let probes = self.files.probe(&self.kernel.prober, file);
            for index in adopted {
                if let Some(arena) = self
                    .images
                    .get_mut(&image)
                    .and_then(|watched| watched.arenas[index].as_mut())
                {
                    arena.probes.clone_from(&probes);
                }
            }
        }
    }

    /// Returns the arena's number, unless there was nothing to do.
    fn adopt_arena(&mut self, image: Image, base: u64) -> anyhow::Result<Option<usize>> {
        let pid = image.pid as u32;
        let memory = Memory::open(pid)?;
        if Some(memory.header(base)?.pid) != process::own_pid(pid) {
            return Ok(None);
        }
        let contents = memory.arena(base)?;
        let (Some(mut process), Some(watched)) =
            (self.kernel.maps.process(image), self.images.get_mut(&image))
        else {
            return Ok(None);
        };
        if process.arenas.contains(&base) {
            return Ok(None);
        }
        let Some(index) = process.arenas.iter().position(|&base| base == 0) else {
            self.ledger.count_dropped(maps::reason(Loss::Arenas), 1);
            return Ok(None);
        };
        watched
            .identity
            .refresh_space(&self.kernel.maps, &mut self.binaries);
        watched.arenas[index]
            .insert(Arena::new(index, base))
            .start_from(&mut watched.identity, &contents);
        for waiter in contents
            .busy
            .values()
            .filter(|live| live.wait.in_progress())
        {
            self.assume_off_cpu(image, index, waiter);
        }
        process.arenas[index] = base;
        self.kernel.maps.processes.replace(pid, process);
        Ok(Some(index))
    }

    /// The kernel has not seen this waiter leave its CPU, so a sleep that is under way would pass
    /// for spin. If the thread is in fact running, its next switch overwrites this.
    fn assume_off_cpu(&mut self, image: Image, arena: usize, Live { owner, wait, .. }: &Live) {
        let waiting_for = LockId::new(arena, class_of(wait.mark)).0;
        let thread = Thread {
            image_since: image.since,
            on_since: image.since,
            off_since: wait.started,
            waiting_for,
            ..Thread::default()
        };
        self.kernel.maps.threads.create(
            ThreadKey {
                pid: image.pid as u32,
                tid: tid_of(*owner),
            },
            thread,
        );
    }
}
