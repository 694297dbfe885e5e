//! Follows the watched processes and drives the sources, knowing none by name. It runs on a thread
//! of its own.

mod audit;
mod budget;
mod deadlocks;
mod driver;
mod executables;
mod handle;
mod health;
mod leaders;
mod problems;
mod selection;
mod settings;
mod steal;
mod surveyor;
mod tracker;
mod watched;
mod watchlist;
mod windows;

use std::collections::HashSet;

use anyhow::{Context, Result};
pub use handle::Handle;
use lockd_common::process::{LAUNCHER, SELECTED, STICKY};
pub use settings::{Scope, Settings};

use self::audit::Audit;
use self::driver::Driver;
use self::selection::Selection;
use self::steal::Steal;
use self::tracker::Tracker;
use crate::bpf::Mode;
use crate::diagnosis::{Evidence, Thresholds, blind_spots};
use crate::model::census::Process;
use crate::model::{Guards, Health, Labels, Lock, Snapshot, clock, rules, steps};
use crate::process::service::Namer;
use crate::sources::{Notice, Reading};
use crate::totals::{Exported, PERIOD_NS, Recent, Totals};

struct Engine {
    tracker: Tracker,
    selection: Selection,
    audit: Audit,
    /// With no selector, all that is watched is instrumented, and it bounds nothing.
    cpu_budget: Option<f64>,
    exported: Exported,
    steal: Steal,
    thresholds: Thresholds,
    /// The functions whose spinning is no waiting.
    polling: Vec<String>,
    lost_waits: health::LostWaits,
    reload_failed: bool,
    started: u64,
}

impl Engine {
    fn start(scope: Scope, settings: Settings) -> Result<Self> {
        settings.names.clone().enforce();
        // One run is reported whole.
        let (mode, period_since) = match scope {
            Scope::Host => (settings.mode(), Some(clock::now())),
            Scope::Recording => (settings.mode(), None),
            Scope::Children(_) => (Mode::Selected, None),
        };
        let mut driver = Driver::start(
            mode,
            &settings,
            Totals::new(settings.limits.clone(), period_since),
        )?;
        let namer = Namer::new(settings.service_from, &settings.kubernetes)?;
        driver.single_run = scope != Scope::Host;
        let mut tracker = Tracker::new(driver, namer);
        tracker.set_budget(settings.cpu_budget.filter(|_| mode == Mode::Selected))?;
        let mut selection = Selection::default();
        match scope {
            Scope::Host | Scope::Recording => selection.select(&mut tracker, settings.selectors),
            Scope::Children(program) => {
                (tracker.enter(std::process::id(), SELECTED | STICKY | LAUNCHER))
                    .context("the map of processes has no room")?;
                // An instrumented command needs them from its first switch. They come off again if it is none.
                tracker.driver.bpf.object.hook_scheduler(true)?;
                if let Some(program) = program.filter(|_| settings.cpu_budget.is_none()) {
                    tracker.driver.notice(Notice::Program(&program));
                }
            }
        }
        tracker.restart_budget();
        Ok(Self {
            cpu_budget: settings.cpu_budget,
            exported: Exported::default(),
            steal: Steal::new(period_since.map(|_| 3 * PERIOD_NS / 2)),
            tracker,
            selection,
            audit: Audit::default(),
            thresholds: settings.thresholds,
            polling: settings.polling,
            lost_waits: Default::default(),
            reload_failed: false,
            started: clock::now(),
        })
    }

    /// Takes in what the kernel programs have sent.
    fn take_events(&mut self) {
        self.tracker.driver.bpf.log.flush();
        self.tracker.take_events();
        self.selection.follow_changes(&mut self.tracker);
    }

    /// What is done every few seconds, with no one asking.
    fn do_round(&mut self) {
        self.tracker.read_all(Reading::Routine);
        self.tracker.rename();
        self.selection.follow(&mut self.tracker);
        self.audit.run_if_needed(&mut self.tracker);
        self.tracker.sweep();
        self.steal.note();
    }

    /// If it fails, nothing has changed. The sources, and the sizes of the maps, must be those that
    /// it started with. The totals stay, so no counter falls.
    fn reconfigure(&mut self, settings: Settings) -> Result<()> {
        let budget = settings
            .cpu_budget
            .filter(|_| settings.mode() == Mode::Selected);
        if settings.mode() != self.tracker.driver.mode {
            // Whether the programs watch every process is fixed when they are loaded.
            let driver = Driver::start(settings.mode(), &settings, Totals::default())?;
            self.tracker.replace_driver(driver);
            self.tracker.set_budget(budget)?;
            self.audit = Audit::default();
            self.selection.select(&mut self.tracker, settings.selectors);
        } else {
            self.tracker.set_budget(budget)?;
            self.selection
                .change_to(&mut self.tracker, settings.selectors);
        }
        self.audit.run(&mut self.tracker);
        self.tracker.driver.totals.limits = settings.limits;
        self.thresholds = settings.thresholds;
        self.polling = settings.polling;
        self.cpu_budget = settings.cpu_budget;
        self.tracker.driver.notice(Notice::Rules(&settings.rules));
        self.tracker.driver.rules = settings.rules;
        self.tracker.read_all(Reading::Routine);
        self.reload_failed = false;
        Ok(())
    }

    /// With `is_whole`, no estimate is held back for a window.
    fn snapshot(&mut self, is_whole: bool) -> Snapshot {
        self.tracker.read_all(Reading::Asked);
        if is_whole {
            self.tracker.driver.totals.settle(true, clock::now());
        }
        let driver = &self.tracker.driver;
        let (notes, fills) = driver.status();
        let mut health = Health {
            deadlocks: self.tracker.deadlocks().len() as u64,
            reload_failed: self.reload_failed,
            cost: driver.cost(),
            cpu_budget: self.cpu_budget,
            host_cpus: budget::cpus(),
            ..health::of(&driver.bpf, &driver.totals, &driver.problems, fills)
        };
        health.gaps.extend(notes);
        if let Some((surveying, surveyor)) = self
            .tracker
            .surveying
            .as_ref()
            .zip(driver.surveyor.as_ref())
        {
            health::add_survey(&mut health, surveying, surveyor.period_ns());
        }
        (health.gaps).extend(self.tracker.watchlist.exclusions.unmatched());
        if let Some(pods) = &self.tracker.watchlist.namer.pods {
            health::add_kubernetes(&mut health, pods);
        }
        let mut locks = driver.totals.locks();
        let polls = |patterns: &[String], Lock { labels, .. }: &Lock| {
            labels.kind.guards == Guards::Unknown && rules::matches(patterns, &labels.lock)
        };
        let unmatched = (self.polling.chunks(1))
            .filter(|pattern| !locks.iter().any(|lock| polls(pattern, lock)));
        health.gaps.extend(unmatched.map(|pattern| {
            format!(
                "No spin loop matches `{}` in polling. It takes a name that a finding has given.",
                pattern[0]
            )
        }));
        locks.retain(|lock| !polls(&self.polling, lock));
        Snapshot {
            uptime_ns: clock::now() - self.started,
            ..Snapshot::new(locks, health)
        }
    }

    /// The same, with only as many series as a scrape may have.
    fn scrape(&mut self) -> Snapshot {
        let mut snapshot = self.snapshot(false);
        if let Some(samples) = self.tracker.driver.totals.limits.samples {
            snapshot.locks = self.exported.choose(snapshot.locks, samples, clock::now());
            let shown = HashSet::<&String>::from_iter(
                snapshot.locks.iter().map(|lock| &lock.labels.service),
            );
            (snapshot.health.sampled).retain(|service, _| shown.contains(service));
        }
        let lost_waits = self.lost_waits.lately(&snapshot.health, 2 * PERIOD_NS);
        snapshot.health.blind_spots = blind_spots::count(
            &snapshot.health,
            &self.tracker.driver.totals.services.recent(),
            &self.recent(|labels| !labels.kind.is_lock()),
            &self.thresholds,
            lost_waits,
        );
        snapshot
    }

    fn recent(&self, is_wanted: impl Fn(&Labels) -> bool) -> Vec<Recent> {
        // Such sleeps came before their rule did.
        let is_ruled = |trace: &_| {
            let own = self
                .tracker
                .driver
                .rules
                .iter()
                .filter(|rule| rule.is_traced());
            rules::find(own, &steps::of(trace)).is_some()
        };
        let mut recent = self.tracker.driver.totals.recent(is_wanted);
        recent.retain(|recent| {
            recent.labels.kind.is_lock() || !recent.clues.sleeper.as_ref().is_some_and(is_ruled)
        });
        recent
    }

    fn threads(&mut self) -> Vec<Process> {
        self.tracker.read_all(Reading::Asked);
        let Tracker {
            driver, watchlist, ..
        } = &mut self.tracker;
        let images = watchlist.images.values_mut();
        images.map(|watched| driver.list(watched)).collect()
    }

    fn evidence(&mut self) -> Evidence {
        let (snapshot, recent) = (
            self.snapshot(self.tracker.driver.single_run),
            self.recent(|_| true),
        );
        let (tracker, totals) = (&self.tracker, &self.tracker.driver.totals);
        Evidence {
            lost_waits: self.lost_waits.lately(&snapshot.health, 2 * PERIOD_NS),
            snapshot,
            services: totals.services.recent(),
            thresholds: self.thresholds,
            stolen_share: self.steal.share(),
            recent,
            profiles: totals.profiles(),
            stalls: totals.timeline.recent(clock::now()),
            deadlocks: [tracker.deadlocks(), tracker.past_deadlocks.clone()].concat(),
        }
    }
}
