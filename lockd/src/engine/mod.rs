//! Follows the watched processes and keeps the ledger. It runs on a thread of its own.

mod admit;
mod adopt;
mod arenas;
mod collect;
mod events;
mod files;
mod futexes;
mod handle;
mod problems;
mod recover;
mod reload;
mod samples;
mod selection;
mod stuck;
mod sweep;
mod watched;

use std::collections::{HashMap, HashSet};

pub use handle::Handle;
use lockd_common::maps::{Image, LAUNCHER};

use crate::clock;
use crate::diagnosis::timeline::Timeline;
use crate::diagnosis::{Evidence, Thresholds};
use crate::kernel::{Kernel, Mode};
use crate::ledger::Ledger;
use crate::limits::Limits;
use crate::snapshot::{Health, Snapshot, seconds};
use crate::symbols::{Binaries, Unwinding};
use crate::target::select::{Executable, Selectors};
use crate::target::service::ServiceFrom;

/// What to watch.
#[derive(Clone, Debug)]
pub enum Scope {
    /// What the selectors choose; with none, every instrumented program.
    Host(Selectors, ServiceFrom),
    /// Whatever this process starts from now on. The file is the program that it will start.
    Children(Option<std::path::PathBuf>),
}

struct Engine {
    kernel: Kernel,
    ledger: Ledger,
    images: HashMap<Image, watched::Watched>,
    /// Taken out of the kernel's map, and remembered until their events have all been read.
    turned_away: HashSet<Image>,
    /// When to look for map entries of no image. Whatever can leave some sets it to zero.
    orphans_due: u64,
    files: files::Files,
    selectors: Selectors,
    /// The files that the selected paths led to, and when that was.
    exes: (Vec<Executable>, u64),
    audit: recover::Audit,
    /// Of a single run: those that lasted until their process ended.
    past_deadlocks: Vec<stuck::Cycle>,
    problems: problems::Problems,
    service_from: ServiceFrom,
    binaries: Binaries,
    unwinding: Unwinding,
    timeline: Timeline,
    thresholds: Thresholds,
    reload_failed: bool,
    /// It watches one command, where a count that is lost matters more than CPU time.
    single_run: bool,
    started: u64,
}

impl Engine {
    fn start(scope: Scope, limits: Limits) -> anyhow::Result<Self> {
        // One run is reported whole.
        let (mode, service_from, period_since) = match &scope {
            Scope::Host(selectors, from) => (selectors.mode(), *from, Some(clock::now())),
            Scope::Children(_) => (Mode::Selected, ServiceFrom::Exe, None),
        };
        let mut engine = Self {
            kernel: Kernel::load(mode, &limits)?,
            ledger: Ledger::new(limits, collect::reasons(), period_since),
            images: HashMap::new(),
            turned_away: HashSet::new(),
            orphans_due: 0,
            files: files::Files::default(),
            selectors: Selectors::default(),
            exes: Default::default(),
            audit: recover::Audit::default(),
            past_deadlocks: Vec::new(),
            problems: problems::Problems::default(),
            service_from,
            binaries: Binaries::default(),
            unwinding: Unwinding::default(),
            timeline: Timeline::default(),
            thresholds: Thresholds::default(),
            reload_failed: false,
            single_run: matches!(scope, Scope::Children(_)),
            started: clock::now(),
        };
        match scope {
            Scope::Host(selectors, _) => engine.select(selectors),
            Scope::Children(program) => engine.select_children(program.as_deref())?,
        }
        Ok(engine)
    }

    fn snapshot(&mut self) -> Snapshot {
        self.collect();
        let mut dropped = self.kernel.maps.losses();
        for (reason, count) in self.ledger.dropped() {
            let total = dropped.entry(reason).or_default();
            *total = total.saturating_add(count);
        }
        *dropped.entry(recover::HOOK_SKIPPED).or_default() += self.kernel.skipped_runs();
        let mut health = Health {
            gaps: Vec::new(),
            processes_watched: self
                .kernel
                .maps
                .processes
                .entries()
                .filter(|(_, process)| process.flags & LAUNCHER == 0)
                .count() as u64,
            deadlocks: self
                .images
                .values()
                .map(|watched| watched.deadlocks.len() as u64)
                .sum(),
            reload_failed: self.reload_failed,
            attach_errors: self.problems.count(),
            dropped_events: dropped
                .into_iter()
                .map(|(reason, count)| (reason.to_owned(), count))
                .collect(),
            maps: self.kernel.maps.fills(),
        };
        let gaps = health.losses().chain(self.kernel.no_sampling.clone());
        health.gaps = gaps.collect();
        Snapshot {
            uptime_seconds: seconds(clock::now() - self.started),
            ..Snapshot::new(self.ledger.locks(), health)
        }
    }

    fn evidence(&mut self) -> Evidence {
        Evidence {
            snapshot: self.snapshot(),
            thresholds: self.thresholds,
            recent: self.ledger.recent(),
            profiles: self.ledger.profiles(),
            stalls: self.timeline.recent(clock::now()),
            deadlocks: self
                .images
                .values()
                .flat_map(|watched| watched.deadlocks.clone())
                .chain(self.past_deadlocks.clone())
                .collect(),
        }
    }
}
