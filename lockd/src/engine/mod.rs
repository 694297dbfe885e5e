//! Follows the watched processes and drives the sources, knowing none by name. It runs on a thread
//! of its own.

mod audit;
mod deadlocks;
mod driver;
mod executables;
mod handle;
mod health;
mod problems;
mod selection;
mod settings;
mod tracker;
mod watched;
mod watchlist;

use anyhow::{Context, Result};
pub use handle::Handle;
use lockd_common::process::{LAUNCHER, SELECTED, STICKY};
pub use settings::{Scope, Settings};

use self::audit::Audit;
use self::driver::Driver;
use self::selection::Selection;
use self::tracker::Tracker;
use crate::bpf::Mode;
use crate::diagnosis::{Evidence, Thresholds};
use crate::model::rules::{self, Rules};
use crate::model::{Guards, Health, Lock, Snapshot, clock};
use crate::sources::Reading;
use crate::totals::{PERIOD_NS, Totals};

struct Engine {
    tracker: Tracker,
    selection: Selection,
    audit: Audit,
    thresholds: Thresholds,
    /// The functions whose spinning is no waiting.
    polling: Vec<String>,
    rules: Rules,
    lost_waits: health::LostWaits,
    reload_failed: bool,
    started: u64,
}

impl Engine {
    fn start(scope: Scope, settings: Settings) -> Result<Self> {
        // One run is reported whole.
        let (mode, period_since) = match scope {
            Scope::Host => (settings.mode(), Some(clock::now())),
            Scope::Children(_) => (Mode::Selected, None),
        };
        let driver = Driver::start(
            mode,
            &settings,
            Totals::new(settings.limits.clone(), period_since),
        )?;
        let mut tracker = Tracker::new(driver, settings.service_from, scope != Scope::Host);
        let mut selection = Selection::default();
        match scope {
            Scope::Host => selection.select(&mut tracker, settings.selectors),
            Scope::Children(program) => {
                (tracker.enter(std::process::id(), SELECTED | STICKY | LAUNCHER))
                    .context("the map of processes has no room")?;
                program.inspect(|program| tracker.driver.prepare_for(program));
            }
        }
        Ok(Self {
            tracker,
            selection,
            audit: Audit::default(),
            thresholds: settings.thresholds,
            polling: settings.polling,
            rules: settings.rules,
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
        self.selection.follow(&mut self.tracker);
        self.audit.run_if_needed(&mut self.tracker);
        self.tracker.sweep();
    }

    /// If it fails, nothing has changed. The sources, and the sizes of the maps, must be those that
    /// it started with. The totals stay, so no counter falls.
    fn reconfigure(&mut self, settings: Settings) -> Result<()> {
        if settings.mode() != self.tracker.driver.mode {
            // Whether the programs watch every process is fixed when they are loaded.
            let driver = Driver::start(settings.mode(), &settings, Totals::default())?;
            self.tracker.replace_driver(driver);
            self.audit = Audit::default();
            self.selection.select(&mut self.tracker, settings.selectors);
        } else {
            self.selection
                .change_to(&mut self.tracker, settings.selectors);
        }
        self.audit.run(&mut self.tracker);
        self.tracker.driver.totals.limits = settings.limits;
        self.thresholds = settings.thresholds;
        self.polling = settings.polling;
        self.tracker.driver.set_rules(&settings.rules);
        self.tracker.read_all(Reading::Routine);
        self.rules = settings.rules;
        self.reload_failed = false;
        Ok(())
    }

    fn snapshot(&mut self) -> Snapshot {
        self.tracker.read_all(Reading::Asked);
        let driver = &self.tracker.driver;
        let mut health = Health {
            deadlocks: self.tracker.deadlocks().len() as u64,
            reload_failed: self.reload_failed,
            ..health::of(
                &driver.bpf,
                &driver.totals,
                &driver.problems,
                driver.fills(),
            )
        };
        health.gaps.extend(driver.notes());
        let mut locks = driver.totals.locks();
        locks.retain(|Lock { labels, .. }| {
            labels.kind.guards != Guards::Unknown || !self.polling.contains(&labels.lock)
        });
        Snapshot {
            uptime_ns: clock::now() - self.started,
            ..Snapshot::new(locks, health)
        }
    }

    fn evidence(&mut self) -> Evidence {
        let snapshot = self.snapshot();
        let (tracker, totals) = (&self.tracker, &self.tracker.driver.totals);
        // Such sleeps came before their rule did.
        let is_ruled = |trace: &_| rules::find(&self.rules, trace).is_some();
        let mut recent = totals.recent();
        recent.retain(|recent| {
            recent.labels.kind.is_lock() || !recent.clues.sleeper.as_ref().is_some_and(is_ruled)
        });
        Evidence {
            lost_waits: self.lost_waits.lately(&snapshot.health, 2 * PERIOD_NS),
            snapshot,
            services: totals.services.recent(),
            thresholds: self.thresholds,
            recent,
            profiles: totals.profiles(),
            stalls: totals.timeline.recent(clock::now()),
            deadlocks: [tracker.deadlocks(), tracker.past_deadlocks.clone()].concat(),
        }
    }
}
