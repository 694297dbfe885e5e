//! What the engine remembers about one image.

use super::driver::Census;
use crate::diagnosis::deadlocks::Cycle;
use crate::model::{Api, Location, clock};
use crate::process::{mappings, procfs, threads, unseen};
use crate::sources::Target;
use crate::totals::{ImageTotals, Totals};

/// A process that has lived for less cannot have hidden much.
const SHORT_LIVED_NS: u64 = 50_000_000;

pub struct Watched {
    pub target: Target,
    pub totals: ImageTotals,
    pub census: Census,
    /// The outermost frame of its stacks, where they are blamed for another process's waiting.
    pub name: Location,
    /// As of the last reading.
    pub deadlocks: Vec<Cycle>,
    /// When its trace last began.
    pub traced_since: u64,
    /// How much of its process's CPU time has been counted, or came before lockd.
    cpu_ns: u64,
    /// When to look at its libraries and threads again.
    look_at: u64,
}

impl Watched {
    pub fn new(target: Target, was_running: bool) -> Self {
        let cpu_ns = was_running.then(|| procfs::cpu_ns(target.image.pid as u32));
        let mut totals = ImageTotals::new(target.service.clone(), target.image.since);
        (totals.was_running, totals.is_surveyed) = (was_running, target.is_surveyed);
        Self {
            totals,
            census: Census::default(),
            name: Location::process(&target.executable),
            traced_since: target.image.since,
            target,
            deadlocks: Vec::new(),
            cpu_ns: cpu_ns.flatten().unwrap_or(0),

            look_at: 0,
        }
    }

    pub fn pid(&self) -> u32 {
        self.target.image.pid as u32
    }

    /// Looks for runtimes that no source understands, ever less often as the process grows older.
    pub fn look_for_unseen(&mut self) {
        let now = clock::now();
        if now >= self.look_at {
            self.look_at = now + 4 * now.saturating_sub(self.target.image.since);
            let files = mappings::code(self.pid())
                .files
                .into_iter()
                .map(|file| file.name);
            let threads = threads::has_several(self.pid()).then(|| threads::some_names(self.pid()));
            let names = files.chain(threads.into_iter().flatten());
            (self.target.unseen).extend(names.filter_map(|name| unseen::named(&name)));
        }
    }

    /// Adds to its service. `cpu_ns` is the process's CPU time so far.
    pub fn account(&mut self, totals: &mut Totals, cpu_ns: u64) {
        let target = &mut self.target;
        (target.unseen).extend(target.space.module_names().filter_map(unseen::named));
        if target.covered.contains(&Api::Tasks) {
            target.unseen.remove(&unseen::TOKIO);
        }
        let is_young = clock::now().saturating_sub(target.image.since) < SHORT_LIVED_NS;
        let unseen = if is_young {
            &Default::default()
        } else {
            &target.unseen
        };
        let growth = cpu_ns.saturating_sub(self.cpu_ns);
        totals.services.add(&target.service, growth, unseen);
        (totals.services).divide(&target.service, &self.census.sites.take_division());
        self.cpu_ns += growth;
    }
}
