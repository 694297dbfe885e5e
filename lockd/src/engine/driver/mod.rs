//! Calls the sources about one image at a time, and adds what they say to the totals.

mod census;
mod listing;
mod stacks;
mod takeover;

use std::collections::HashMap;

use anyhow::Result;
use lockd_common::events::Header;
use lockd_common::process::Image;
use lockd_common::source::SourceId;

pub use self::census::Census;
use super::problems::Problems;
use super::settings::Settings;
use super::surveyor::Surveyor;
use super::watched::Watched;
use super::{deadlocks, health};
use crate::bpf::events::Origin;
use crate::bpf::{Bpf, Mode, checks};
use crate::model::losses::TOO_MANY_FILES;
use crate::model::rules::Rules;
use crate::model::{Cost, Fact, Fill, SourceState, clock};
use crate::process::{file, procfs, watchdog};
use crate::sources::survey::Explainers;
use crate::sources::{ALL, Context, End, News, Notice, Reading, Round, Scan, Source, Symbols};
use crate::totals::Totals;

type Sources = [(SourceId, Box<dyn Source>)];

pub struct Driver {
    pub mode: Mode,
    pub bpf: Bpf,
    /// Those that run, in the order of [`ALL`].
    sources: Box<Sources>,
    /// What explains the waits of any selected process.
    pub explainers: Explainers,
    /// Unless it watches only instrumented processes.
    pub surveyor: Option<Surveyor>,
    pub rules: Rules,
    /// It watches for one report, where a count or a wait that is missed matters more than CPU time.
    pub single_run: bool,
    pub symbols: Symbols,
    pub totals: Totals,
    pub problems: Problems,
    /// What earlier drivers' programs have cost.
    earlier_cost: Cost,
}

impl Driver {
    pub fn start(mode: Mode, settings: &Settings, totals: Totals) -> Result<Self> {
        let wanted: Vec<_> = settings
            .sources
            .wanted()
            .map(|source| &source.programs)
            .collect();
        let mut bpf = Bpf::load(mode, &settings.limits, &checks::preflight()?, &wanted)?;
        let (mut sources, mut explainers) = (Vec::new(), Explainers::default());
        for source in settings.sources.wanted() {
            let name = source.programs.name;
            match &bpf.sources[name] {
                SourceState::On => {
                    sources.push((source.programs.source, (source.start)(&mut bpf.object)?));
                    source
                        .explainer
                        .inspect(|new| explainers.set(source.programs.source, new()));
                }
                SourceState::Failed(cause) => tracing::warn!("the {name} source is off: {cause}"),
                SourceState::Off | SourceState::Unused => {}
            }
        }
        (bpf.sources).extend(
            settings
                .sources
                .off
                .iter()
                .map(|&name| (name, SourceState::Off)),
        );
        each(&mut sources).for_each(|source| source.notice(Notice::Rules(&settings.rules)));
        // glibc would keep the tens of megabytes that parsing the BTF took.
        #[cfg(target_env = "gnu")]
        // SAFETY: it has no preconditions.
        unsafe {
            libc::malloc_trim(0)
        };
        Ok(Self {
            mode,
            bpf,
            sources: sources.into(),
            explainers,
            surveyor: None,
            rules: settings.rules.clone(),
            single_run: false,
            symbols: Symbols::default(),
            totals,
            problems: Problems::default(),
            earlier_cost: Cost::default(),
        })
    }

    /// Takes over the totals of a driver that has let go of all its images.
    pub fn succeed(&mut self, old: Self) {
        let lost: Vec<_> = health::lost_in_kernel(&old.bpf).collect();
        self.earlier_cost = old.cost();
        self.single_run = old.single_run;
        (self.totals, self.problems, self.symbols) = (old.totals, old.problems, old.symbols);
        (lost.into_iter()).for_each(|(reason, count)| self.totals.count_dropped(reason, count));
    }

    pub fn cost(&self) -> Cost {
        let (kernel_ns, probes_ns) = self.bpf.maps.cost();
        Cost {
            kernel_ns: kernel_ns + self.earlier_cost.kernel_ns,
            probes_ns: probes_ns + self.earlier_cost.probes_ns,
            daemon_ns: procfs::cpu_ns(std::process::id()).unwrap_or(0),
        }
    }

    fn with<T>(
        &mut self,
        watched: &mut Watched,
        call: impl FnOnce(&mut Sources, &mut Context) -> T,
    ) -> T {
        let mut cx = Context {
            target: &mut watched.target,
            bpf: &self.bpf,
            symbols: &mut self.symbols,
            facts: &mut |fact| {
                if let Some(problem) = watched.totals.add(fact, &mut self.totals) {
                    self.problems.report(problem);
                }
            },
        };
        call(&mut self.sources, &mut cx)
    }

    pub fn recognises(&self, pid: u32, scan: &mut Scan) -> bool {
        let mut finders = self
            .sources
            .iter()
            .filter_map(|(_, source)| source.finder());
        finders.any(|finder| finder.recognises(pid, scan))
    }

    pub fn was_replaced(&self, image: Image, scan: &mut Scan) -> bool {
        let mut finders = self
            .sources
            .iter()
            .filter_map(|(_, source)| source.finder());
        finders.any(|finder| finder.was_replaced(image, scan))
    }

    pub fn notice(&mut self, notice: Notice) {
        each(&mut self.sources).for_each(|source| source.notice(notice));
    }

    /// Returns how many things were found that the kernel programs did not know of.
    pub fn attach(&mut self, watched: &mut Watched, origin: Origin, scan: &mut Scan) -> u64 {
        let found = self.with(watched, |sources, cx| {
            each(sources)
                .map(|source| source.attach(cx, origin, scan))
                .sum()
        });
        self.surveyor
            .as_ref()
            .inspect(|surveyor| surveyor.explain(watched.target.image, &watched.target.explainers));
        self.follow_up(watched);
        found
    }

    pub fn event(&mut self, watched: &mut Watched, header: Header, bytes: &[u8]) {
        self.with(watched, |sources, cx| {
            if let Some(source) = by_id(sources, header.source) {
                source.hear(cx, News::Event(header.kind, bytes));
            }
        });
    }

    pub fn remapped(&mut self, watched: &mut Watched) {
        watched.target.space.expire();
        self.with(watched, |sources, cx| {
            each(sources).for_each(|source| source.hear(cx, News::Remapped))
        });
    }

    pub fn begin_round(&mut self) {
        let round = Round::new(&self.bpf);
        each(&mut self.sources).for_each(|source| source.notice(Notice::Round(&round)));
    }

    pub fn read(&mut self, watched: &mut Watched, reading: Reading) {
        (watched.totals.waits, watched.totals.holds) = Default::default();
        watched.totals.other_holders.clear();
        if self.mode == Mode::Selected {
            watched.look_for_unseen();
        }
        let cpu_ns = procfs::cpu_ns(watched.pid()).unwrap_or(0);
        let skipped = self.with(watched, |sources, cx| {
            each(sources)
                .map(|source| source.read(cx, reading))
                .filter(|&whole| !whole)
                .count()
        });
        self.add_surveyed(watched);
        self.read_census(watched, false);
        watched.account(&mut self.totals, cpu_ns);
        watched.totals.keep_dormant_series(&mut self.totals);
        if skipped == 0 {
            self.find_stacks_of_standstills(watched);
            census::find_suspects(watched);
            watched.totals.note_unfinished(&mut self.totals);
            deadlocks::within(watched);
            watched.totals.file_samples(&mut self.totals);
        }
        self.follow_up(watched);
    }

    /// Of the classes that the sources have named.
    fn add_surveyed(&mut self, watched: &mut Watched) {
        let totals = &mut watched.totals;
        let is_lock = |class| {
            totals
                .is_named(class)
                .then(|| totals.series(class).is_some())
        };
        for (class, found) in watched.target.ledger.drain(is_lock, clock::now()) {
            totals.add(Fact::Surveyed(class, found.into()), &mut self.totals);
        }
    }

    pub fn detach(&mut self, watched: &mut Watched, end: End) {
        watched.target.ledger.close();
        self.with(watched, |sources, cx| {
            each(sources).for_each(|source| source.detach(cx, end))
        });
        self.add_surveyed(watched);
        self.read_census(watched, true);
        watched.totals.file_samples(&mut self.totals);
        self.surveyor
            .as_ref()
            .inspect(|surveyor| surveyor.forget(watched.target.image));
    }

    pub fn turn_away(&mut self, image: Image) {
        self.bpf.unwatch(image);
        self.notice(Notice::TurnedAway(image));
    }

    pub fn remove_orphans(&mut self, is_orphan: impl Fn(&Bpf, Image) -> bool) {
        let is_orphan = |image| is_orphan(&self.bpf, image);
        each(&mut self.sources).for_each(|source| source.notice(Notice::Orphans(&is_orphan)));
    }

    /// Logs and counts what has gone wrong on other threads.
    pub fn collect_problems(&mut self) {
        for problem in each(&mut self.sources).flat_map(|source| source.problems()) {
            self.problems.report(problem);
        }
        (self.totals).count_dropped(&TOO_MANY_FILES, file::newly_refused());
        for subject in watchdog::newly_hung() {
            self.problems.report(format!(
                "reading {subject} has hung, so it is skipped until that read returns; \
                 look for a file system that does not answer"
            ));
        }
    }

    /// The sources' notes, and the fills of their maps. Those of a source that does not run are empty.
    pub fn status(&self) -> (Vec<String>, impl Iterator<Item = (&'static str, Fill)>) {
        let (mut notes, mut entries) = (Vec::new(), HashMap::new());
        for status in self.sources.iter().map(|(_, source)| source.status()) {
            notes.extend(status.notes);
            entries.extend(status.entries);
        }
        let capacities = ALL
            .iter()
            .flat_map(|source| (source.capacities)(&self.totals.limits));
        let fills = capacities.map(move |(map, capacity)| {
            let (entries, capacity) = (entries.get(map).copied().unwrap_or(0), capacity.into());
            (map, Fill { entries, capacity })
        });
        (notes, fills)
    }
}

fn each(sources: &mut Sources) -> impl Iterator<Item = &mut Box<dyn Source>> {
    sources.iter_mut().map(|(_, source)| source)
}

fn by_id(sources: &mut Sources, id: SourceId) -> Option<&mut Box<dyn Source>> {
    let found = sources.iter_mut().find(|(known, _)| *known == id);
    found.map(|(_, source)| source)
}
