//! Makes up for runs of the kernel programs that were skipped.
//!
//! From Linux 7.0 a tracepoint's program can be preempted, and the kernel then skips it for other
//! tasks on that CPU. A fork, an exec, an exit or a source's own event can pass unseen that way.

use std::collections::{HashMap, HashSet};

use lockd_common::process::{Process, SELECTED, STICKY};

use super::tracker::Tracker;
use crate::bpf::Mode;
use crate::bpf::events::Origin;
use crate::model::clock;
use crate::model::losses::NOTICED_LATE;
use crate::process::{procfs, threads};
use crate::sources::{End, Scan};

/// After an audit, the next waits this many times as long as it took.
const REST: u64 = 100;

#[derive(Default)]
pub struct Audit {
    /// As of the last one.
    skipped_runs: u64,
    due: u64,
}

impl Audit {
    pub fn run_if_needed(&mut self, tracker: &mut Tracker) {
        if clock::now() >= self.due && tracker.driver.bpf.object.skipped_runs() > self.skipped_runs
        {
            self.run(tracker);
        }
    }

    /// Compares the kernel's map with `/proc`, and mends it.
    pub fn run(&mut self, tracker: &mut Tracker) {
        let started = clock::now();
        self.skipped_runs = tracker.driver.bpf.object.skipped_runs();
        tracker.take_events();
        forget_dead_threads(tracker);
        let (mut scan, mut found) = (Scan::default(), 0);
        for (_, process) in tracker
            .driver
            .bpf
            .maps
            .processes
            .entries()
            .collect::<Vec<_>>()
        {
            found += check(tracker, &process, &mut scan).unwrap_or(0);
        }
        found += if tracker.driver.mode == Mode::Everything {
            tracker.adopt_recognised()
        } else {
            let runners = tracker.watchlist.executables.runners();
            tracker.adopt(runners, SELECTED, &mut scan) + adopt_missed_children(tracker, &mut scan)
        };
        tracker.driver.totals.count_dropped(&NOTICED_LATE, found);
        self.due = started + REST * (clock::now() - started);
    }
}

/// Returns how many things had started unseen in the process.
fn check(tracker: &mut Tracker, known: &Process, scan: &mut Scan) -> Option<u64> {
    let (image, pid) = (known.image, known.image.pid as u32);
    let watched = tracker.watchlist.images.get_mut(&image)?;
    let executable = procfs::executable_name(pid);
    if executable.as_deref() == Some(procfs::UNKNOWN) {
        return None;
    }
    if executable.as_ref() == Some(&watched.target.executable)
        && !tracker.driver.was_replaced(image, scan)
    {
        return Some(tracker.driver.attach(watched, Origin::Running, scan));
    }
    tracker.driver.bpf.unwatch(image).then_some(())?;
    tracker.take_events();
    tracker.end(image, End::Gone);
    (known.flags & STICKY != 0).then(|| tracker.adopt(vec![pid], SELECTED | STICKY, scan))
}

fn adopt_missed_children(tracker: &mut Tracker, scan: &mut Scan) -> u64 {
    let mut children = procfs::children();
    let mut parents = Vec::from_iter(tracker.driver.bpf.maps.processes.keys());
    let mut found = 0;
    while let Some(pid) = parents.pop() {
        let Some(parent) = tracker.driver.bpf.maps.processes.get(pid) else {
            continue;
        };
        let mut theirs = children.remove(&pid).unwrap_or_default();
        if parent.flags & STICKY == 0 {
            let executable = procfs::executable_name(pid);
            theirs.retain(|&child| procfs::executable_name(child) == executable);
        }
        parents.extend(&theirs);
        found += tracker.adopt(theirs, parent.flags & (SELECTED | STICKY), scan);
    }
    found
}

fn forget_dead_threads(tracker: &Tracker) {
    let bpf = &tracker.driver.bpf;
    let mut listed: HashMap<u32, HashSet<u32>> = HashMap::new();
    for key in bpf.maps.threads.keys() {
        listed.entry(key.pid).or_default().insert(key.tid);
    }
    for &image in tracker.watchlist.images.keys() {
        let Some(mut tids) = listed.remove(&(image.pid as u32)) else {
            continue;
        };
        for (_, task) in threads::all(image.pid as u32) {
            tids.remove(&task.tid);
        }
        tids.into_iter()
            .for_each(|tid| bpf.forget_thread(image, tid));
    }
}
