//! Takes in the surveys. Under a budget, opens and closes the trace's windows.

use std::collections::HashMap;

use anyhow::Result;
use lockd_common::process::Image;
use lockd_common::scheduling::STANDSTILL_NS;

use super::Tracker;
use crate::bpf::Mode;
use crate::engine::budget::Budget;
use crate::engine::surveyor::{Survey, Surveyor, Terms};
use crate::engine::windows::{Progress, Windows};
use crate::model::LockClass;
use crate::model::clock::{self, SECOND};
use crate::model::losses::NOT_SURVEYED;
use crate::sources::Reading;
use crate::sources::survey::Moves;

pub struct Surveying {
    pub budget: Budget,
    pub windows: Windows,
    moves: Moves,
    /// For each lock: how many waited in the last survey, and an image that had it. Forks have the same keys.
    waiters: HashMap<LockClass, (f64, Image)>,
    /// The time that the surveys stand for which the budget has not been told of.
    unaccounted_ns: u64,
}

impl Tracker {
    /// `share` is of all CPUs. With none, or with all of them, everything is traced all the time.
    pub fn set_budget(&mut self, share: Option<f64>) -> Result<()> {
        let share = share.filter(|&share| share < 1.0);
        match (share, &mut self.surveying) {
            (Some(share), Some(surveying)) => surveying.budget.share = share,
            (Some(share), None) => {
                let budget =
                    Budget::new(share, self.driver.cost().total_ns(), self.driver.single_run);
                self.survey_on(budget.terms(true))?;
                let (windows, moves, waiters) = Default::default();
                self.surveying = Some(Surveying {
                    budget,
                    windows,
                    moves,
                    waiters,
                    unaccounted_ns: 0,
                });
                self.read_all(Reading::Asked);
            }
            (None, _) => {
                self.driver.bpf.object.hook_scheduler(true)?;
                self.take_events();
                self.surveying = None;
                if self.driver.mode == Mode::Selected {
                    self.survey_on(Terms::BESIDE_TRACE)?;
                }
            }
        }
        self.driver.bpf.maps.set_surveyed(share.is_some());
        if share.is_none() {
            self.announce_all();
        }
        self.retrace();
        Ok(())
    }

    fn survey_on(&mut self, terms: Terms) -> Result<()> {
        if let Some(surveyor) = &self.driver.surveyor {
            surveyor.set_terms(terms);
            return Ok(());
        }
        let defaults = self.driver.explainers.clone();
        let surveyor = Surveyor::start(&mut self.driver.bpf, defaults, terms)?;
        for (&image, watched) in &self.watchlist.images {
            surveyor.explain(image, &watched.target.explainers);
        }
        self.driver.surveyor = Some(surveyor);
        Ok(())
    }

    /// What has been spent so far was for starting, and is not owed.
    pub fn restart_budget(&mut self) {
        if let Some(Surveying { budget, .. }) = &mut self.surveying {
            *budget = Budget::new(
                budget.share,
                self.driver.cost().total_ns(),
                self.driver.single_run,
            );
        }
    }

    fn announce_all(&mut self) {
        for process in self.driver.bpf.maps.processes_by_image().into_values() {
            self.driver.bpf.announce(process.image);
        }
        self.take_events();
    }

    pub(super) fn take_surveys(&self) -> Vec<Survey> {
        self.driver
            .surveyor
            .as_ref()
            .map(Surveyor::take)
            .unwrap_or_default()
    }

    pub(super) fn add_survey(&mut self, mut survey: Survey) {
        for counted in std::mem::take(&mut survey.counts) {
            if let Some(watched) = self.watchlist.images.get_mut(&counted.image) {
                self.driver.counted(watched, counted);
            }
        }
        let (Some(surveying), images) = (&mut self.surveying, &mut self.watchlist.images) else {
            return;
        };
        let now = clock::now();
        self.driver
            .totals
            .count_dropped(&NOT_SURVEYED, survey.missed);
        surveying.unaccounted_ns += survey.slot_ns;
        surveying.windows.pass(survey.slot_ns, now);
        let mut waiters: HashMap<LockClass, (f64, Image)> = HashMap::new();
        let mut slot_ns = survey.slot_ns;
        for mut look in survey.looks {
            let Some(watched) = images
                .get_mut(&look.image)
                .filter(|watched| watched.target.is_surveyed)
            else {
                continue;
            };
            slot_ns = slot_ns.max(look.slot_ns);
            if look.is_remapped {
                self.driver.remapped(watched);
            }
            for sighted in watched.target.ledger.add(&look, &mut surveying.moves) {
                let series = watched.totals.series(sighted.class);
                let has_pattern = series.map(|labels| self.driver.totals.has_pattern(labels, now));
                surveying
                    .windows
                    .note(&watched.target.service, &sighted, has_pattern, now);
            }
            // A sleep that is too brief for its stack to be copied can be told only by the trace.
            surveying.windows.note_doubt(
                &watched.target.service,
                look.unsettled * look.slot_ns,
                now,
            );
            for seen in &look.waits {
                if watched
                    .target
                    .ledger
                    .class(seen.awaited.class)
                    .is_some_and(|class| class.is_lock)
                {
                    waiters
                        .entry(seen.awaited.class)
                        .or_insert((0.0, look.image))
                        .0 += seen.waiters as f64;
                }
            }
            std::mem::take(&mut look.stacks)
                .iter()
                .for_each(|taken| self.driver.surveyed(watched, taken));
        }
        // The waiters' number is unknown between two surveys, by about as much as it has changed.
        let slot = slot_ns as f64 / SECOND as f64;
        let mut before = if survey.slot_ns == 0 {
            HashMap::new()
        } else {
            std::mem::take(&mut surveying.waiters)
        };
        let mut changes = Vec::new();
        for (class, (count, image)) in waiters {
            let earlier = before
                .remove(&class)
                .or_else(|| surveying.waiters.remove(&class));
            changes.push((
                class,
                image,
                count - earlier.map_or(0.0, |earlier| earlier.0),
            ));
            surveying.waiters.insert(class, (count, image));
        }
        changes.extend(
            before
                .into_iter()
                .map(|(class, (count, image))| (class, image, count)),
        );
        for (class, image, change) in changes {
            let ledger = images
                .get_mut(&image)
                .map(|watched| &mut watched.target.ledger);
            ledger
                .into_iter()
                .for_each(|ledger| ledger.add_variance(class, (change * slot).powi(2) / 2.0));
        }
    }

    /// Call it after taking events. Returns whether a window is open, and so should be seen to again soon.
    pub fn keep_budget(&mut self) -> bool {
        let Some(surveying) = &mut self.surveying else {
            return false;
        };
        let (now, was_open) = (clock::now(), surveying.windows.has_open());
        if surveying.unaccounted_ns == 0 {
            return was_open;
        }
        let surveyed_ns = std::mem::take(&mut surveying.unaccounted_ns);
        surveying
            .budget
            .account(self.driver.cost().total_ns(), surveyed_ns, was_open);
        if let Some(surveyor) = &self.driver.surveyor {
            surveyor.set_terms(surveying.budget.terms(surveying.windows.has_news(now)));
        }
        surveying.moves.forget_old(now);
        for watched in self.watchlist.images.values_mut() {
            if watched.census.wants_window(now) {
                surveying
                    .windows
                    .note_doubt(&watched.target.service, SECOND, now);
            }
        }
        let savings = surveying.budget.savings();
        let is_due = surveying.windows.is_any_due(savings, now);
        if surveying.windows.open(savings, now) {
            self.retrace();
        }
        if is_due {
            self.read_all(Reading::Routine);
            let progress = self.progress();
            if let Some(surveying) = &mut self.surveying {
                surveying.windows.close(savings, now, |service| {
                    progress.get(service).copied().unwrap_or_default()
                });
            }
            self.retrace();
        }
        let traced = self
            .watchlist
            .images
            .values_mut()
            .filter(|watched| watched.target.is_traced && watched.target.is_surveyed);
        traced.for_each(|watched| self.driver.tend(watched));
        self.surveying
            .as_ref()
            .is_some_and(|surveying| surveying.windows.has_open())
    }

    fn progress(&self) -> HashMap<String, Progress> {
        let mut all: HashMap<String, Progress> = HashMap::new();
        for watched in self
            .watchlist
            .images
            .values()
            .filter(|watched| watched.target.is_traced)
        {
            let (progress, totals) = (
                all.entry(watched.target.service.clone()).or_default(),
                &watched.totals,
            );
            progress.waiting_ns += totals.traced_ns
                + totals
                    .waits
                    .iter()
                    .map(|wait| wait.uncounted_ns())
                    .sum::<u64>();
            let still = totals.waits.iter().map(|wait| wait.still_ns);
            let still = still.filter(|&ns| ns >= STANDSTILL_NS / 2);
            progress.still_ns = still.chain(progress.still_ns).min();
        }
        all
    }

    /// Traces the images that should be, and no others. One that stops being traced has just been read.
    pub(super) fn retrace(&mut self) {
        let windows = self.surveying.as_ref().map(|surveying| &surveying.windows);
        let mut has_ended = false;
        for watched in self.watchlist.images.values_mut() {
            let was_traced = watched.target.is_traced;
            self.driver.retrace(watched, windows);
            has_ended |= was_traced && !watched.target.is_traced;
        }
        let images = &self.watchlist.images;
        if has_ended {
            self.driver.bpf.forget_threads(|_, image| {
                images
                    .get(&image)
                    .is_some_and(|watched| !watched.target.is_traced)
            });
        }
        self.unhook_if_unused();
    }

    pub(super) fn unhook_if_unused(&mut self) {
        let is_used = |watched: &crate::engine::watched::Watched| watched.target.is_traced;
        let has_open = self
            .surveying
            .as_ref()
            .is_none_or(|surveying| surveying.windows.has_open());
        if !has_open
            && self.driver.bpf.object.is_scheduler_hooked()
            && !self.watchlist.images.values().any(is_used)
        {
            tracing::debug!("the scheduler's hooks come off");
            let _ = self.driver.bpf.object.hook_scheduler(false);
        }
    }
}
