//! Makes up for runs of the kernel programs that were skipped.
//!
//! From Linux 7.0 a tracepoint's program can be preempted, and the kernel then skips it for other
//! tasks on that CPU. A fork, an exec, an exit or a new arena can pass unseen that way.

use std::collections::{HashMap, HashSet};

use lockd_common::maps::{BY_NAME, Image, LAUNCHER, Process, SELECTED, STICKY};

use super::Engine;
use super::files::{self, PlainFiles};
use crate::clock;
use crate::kernel::Mode;
use crate::target::{process, threads};

/// The kernel skipped a run of a program that follows processes. Most are for bystanders.
pub const HOOK_SKIPPED: &str = "hook_skipped";
/// An audit found a process or an arena that had started unseen.
pub const NOTICED_LATE: &str = "noticed_late";
/// After an audit, the next waits this many times as long as it took.
const REST: u64 = 100;

#[derive(Default)]
pub struct Audit {
    /// As of the last one.
    pub skipped_runs: u64,
    due: u64,
}

impl Engine {
    /// Ends the images of processes that have gone, and audits the rest if a run was skipped.
    pub(super) fn recover(&mut self) {
        for &image in self.images.keys() {
            if !process::exists(image.pid as u32) {
                // The sweep then finds it gone from the map.
                self.kernel.control.unwatch(image);
            }
        }
        if clock::now() >= self.audit.due && self.kernel.skipped_runs() > self.audit.skipped_runs {
            self.audit();
        }
    }

    /// Compares the kernel's map with `/proc`, and mends it.
    pub(super) fn audit(&mut self) {
        let started = clock::now();
        self.audit.skipped_runs = self.kernel.skipped_runs();
        self.take_events();
        self.forget_dead_threads();
        let mut plain = PlainFiles::new();
        let mut found = 0;
        for (_, process) in self.kernel.maps.processes.entries().collect::<Vec<_>>() {
            found += self.audit_process(&process, &mut plain);
        }
        found += if self.selectors.mode() == Mode::Everything && !self.single_run {
            self.adopt_all_instrumented()
        } else {
            self.adopt_runners(&self.exes.0.clone()) + self.adopt_missed_children()
        };
        self.ledger.count_dropped(NOTICED_LATE, found);
        self.audit.due = started + REST * (clock::now() - started);
    }

    /// Returns how many images and arenas it found.
    fn audit_process(&mut self, known: &Process, plain: &mut PlainFiles) -> u64 {
        let (image, pid) = (known.image, known.image.pid as u32);
        let Some(watched) = self.images.get(&image) else {
            return 0;
        };
        let executable = process::executable_name(pid);
        if executable.as_deref() == Some(process::UNKNOWN) {
            return 0;
        }
        // An exec of the same file shows in that its arena has moved.
        let files = files::instrumented(pid, plain);
        let arenas: Vec<u64> = files.into_iter().flat_map(|file| file.arenas).collect();
        let has_moved = known.arenas[0] != 0
            && !arenas.is_empty()
            && !known.arenas.iter().any(|base| arenas.contains(base));
        if executable.as_ref() == Some(&watched.identity.executable) && !has_moved {
            return self.adopt_files(image, plain);
        }
        if !self.kernel.control.unwatch(image) {
            return 0;
        }
        self.take_events();
        self.ended(image, u64::MAX);
        let is_still_chosen = known.flags & STICKY != 0;
        u64::from(is_still_chosen && self.adopt(pid, SELECTED | STICKY, plain).is_some())
    }

    fn adopt_missed_children(&mut self) -> u64 {
        let mut children = process::children();
        let mut parents: Vec<u32> = self.kernel.maps.processes.keys().into_iter().collect();
        let mut found = 0;
        while let Some(pid) = parents.pop() {
            let Some(parent) = self.kernel.maps.processes.get(pid) else {
                continue;
            };
            let mut theirs = children.remove(&pid).unwrap_or_default();
            if parent.flags & STICKY == 0 {
                let executable = process::executable_name(pid);
                theirs.retain(|&child| process::executable_name(child) == executable);
            }
            parents.extend(&theirs);
            found += self.adopt_new(theirs, parent.flags & !(LAUNCHER | BY_NAME));
        }
        found
    }

    fn forget_dead_threads(&mut self) {
        let mut listed: HashMap<u64, HashSet<u32>> = HashMap::new();
        for key in self.kernel.maps.threads.keys() {
            listed.entry(key.pid.into()).or_default().insert(key.tid);
        }
        let of_image = |image: &Image| Some((*image, listed.remove(&image.pid)?));
        for (image, mut tids) in self.images.keys().filter_map(of_image) {
            for (_, task) in threads::all(image.pid as u32) {
                tids.remove(&task.tid);
            }
            (tids.into_iter()).for_each(|tid| self.kernel.control.forget_thread(image, tid));
        }
    }
}
