//! One reading of a process: judges its sites if that is due, and has each say what it has found.

use std::sync::Arc;

use lockd_common::process::Image;

use super::intake::first_state;
use super::judge::{self, Site};
use super::observed::{PathId, STILL_NS};
use super::prior::Prior;
use super::verdict::Verdict;
use super::{Sites, inlined};
use crate::model::census::{Concern, State};
use crate::model::clock::SECOND;
use crate::model::rules::{Origin, Rules};
use crate::model::{Fact, Guards, LockClass};

const JUDGED_EVERY_NS: u64 = SECOND * 3 / 4;
/// Of the waiting at a site that is taken for idle, what has come in so long is kept, in case it is not.
const PENDING_NS: u64 = 15 * SECOND;
/// Of how many paths what was inlined is asked for at once.
const MOST_INLINED: usize = 64;
/// A sleep that no signal ends is a hang after so long.
const BLOCKED_NS: u64 = 5 * SECOND;

/// What a reading has found.
#[derive(Default)]
pub struct Outlook {
    pub concern: Concern,
    /// The trace would tell what one is.
    pub needs_wakers: bool,
    /// A thread has long been in a sleep that no signal ends.
    pub is_blocked: bool,
    /// It has too many paths. Their waiting has just been said, so they can be forgotten.
    pub is_full: bool,
}

/// What a reading is given.
pub struct Reading<'a> {
    pub image: Image,
    pub now: u64,
    pub rules: &'a Rules,
    /// The process has ended, or is let go.
    pub is_last: bool,
    /// Missing a site matters more than the cost of reading DWARF.
    pub is_thorough: bool,
    /// Whether a source has found a class to be a lock.
    pub is_lock: &'a dyn Fn(LockClass) -> bool,
}

impl Sites {
    /// Call it before the first census, and with each reading.
    pub fn follow(&mut self, rules: &Rules) {
        if !self
            .rules
            .as_ref()
            .is_some_and(|known| Arc::ptr_eq(known, rules))
        {
            self.rules = Some(rules.clone());
            (0..self.accounts.len()).for_each(|id| self.reconsider(id));
        }
    }

    fn reconsider(&mut self, id: PathId) {
        let path = &self.observed.paths[id];
        let prior = Prior::of(path, self.rules.as_deref().unwrap_or_default());
        if let Prior::Waits(before) = std::mem::replace(&mut self.priors[id], prior)
            && let Some(series) = self.series.get_mut(&before.key())
        {
            series.is_overruled |= match &self.priors[id] {
                Prior::None => false,
                Prior::Waits(now) => now.key() != before.key(),
                _ => true,
            };
        }
        self.set_state(id, first_state(&self.priors[id], path.sleep));
        self.news += 1;
    }

    /// The time that no series has yet goes with it.
    fn set_state(&mut self, id: PathId, state: State) {
        let account = &mut self.accounts[id];
        let moved = account.pending.ns / SECOND as f64;
        self.division
            .add(std::mem::replace(&mut account.state, state), -moved);
        self.division.add(state, moved);
        if state == State::Unexplained {
            account.unexplained.get_or_insert(account.pending);
        }
    }

    pub fn read(&mut self, reading: &Reading, say: &mut dyn FnMut(Fact)) -> Outlook {
        let now = reading.now;
        self.follow(reading.rules);
        self.advance(now);
        self.take_inlined();
        let mut has_stopped = false;
        for (path, account) in self.observed.paths.iter_mut().zip(&self.accounts) {
            let still_ns = now.saturating_sub(account.moved_at);
            has_stopped |= path.still_ns < STILL_NS && still_ns >= STILL_NS;
            path.still_ns = still_ns;
        }
        self.news += usize::from(has_stopped);
        // An old verdict would go on adding to an overruled series, and so bring it back.
        let is_due = now.saturating_sub(self.judged_at) >= JUDGED_EVERY_NS
            || self.series.values().any(|series| series.is_overruled);
        if self.news != 0 && (is_due || reading.is_last || reading.is_thorough) {
            self.judge(reading);
        }
        let sites = std::mem::take(&mut self.sites);
        let mut outlook = Outlook {
            is_blocked: (self.blocked.iter()).any(|sleeper| sleeper.since + BLOCKED_NS < now),
            is_full: self.is_full(),
            ..Outlook::default()
        };

        for site in &sites {
            let has_waiters = site
                .paths
                .iter()
                .any(|&id| self.accounts[id].count > 0.0 || self.accounts[id].pending.ns > 0.0);
            let is_nominated = site.paths.iter().any(|&id| self.accounts[id].is_nominated);
            let concern = match &site.verdict {
                _ if !has_waiters => Concern::None,
                Verdict::Waits(lock) if !lock.only_if_stuck => Concern::Waiting,
                Verdict::Idle | Verdict::Answer if !is_nominated && !site.needs_stacks => {
                    Concern::None
                }
                _ => Concern::Suspect,
            };
            outlook.concern = outlook.concern.max(concern);
            outlook.needs_wakers |= site.needs_wakers;
            match &site.verdict {
                Verdict::Waits(lock) => self.say_waiting(site, lock, reading, say),
                Verdict::Unexplained => _ = self.say_unexplained(site, say),
                Verdict::Counted => self.say_lent(site, now, say),
                Verdict::Idle | Verdict::Answer => {}
            }
        }
        (self.sites, self.read_at) = (sites, now);
        self.series.values_mut().for_each(|series| series.say(say));
        for account in self
            .accounts
            .iter_mut()
            .filter(|account| account.state != State::Unexplained)
        {
            if let Some(class) = account.reported_as.take() {
                say(Fact::Explained(class));
            }
        }
        outlook
    }

    fn judge(&mut self, reading: &Reading) {
        (self.news, self.judged_at) = (0, reading.now);
        for (id, account) in self.accounts.iter().enumerate() {
            if account.class.is_some_and(reading.is_lock) {
                self.priors[id] = Prior::counted(&self.observed.paths[id]);
            }
        }
        let mut sites = judge::all(&self.observed, &self.priors);
        for site in &mut sites {
            self.nominate(site, reading.is_last);
        }
        let mut is_waiting = vec![false; self.accounts.len()];
        for site in &sites {
            for &id in &site.paths {
                let state = match &site.verdict {
                    Verdict::Idle => State::Rest,
                    Verdict::Answer => State::Io,
                    Verdict::Unexplained => State::Unexplained,
                    Verdict::Counted if site.holders.are_several() => State::Pool,
                    Verdict::Counted => State::Lock,
                    Verdict::Waits(lock) => {
                        (self.priors[id], is_waiting[id]) = (Prior::Waits(lock.clone()), true);
                        if lock.guards == Guards::Pool {
                            State::Pool
                        } else {
                            State::Lock
                        }
                    }
                };
                self.set_state(id, state);
            }
        }
        for (account, _) in self
            .accounts
            .iter_mut()
            .zip(is_waiting)
            .filter(|(_, is_waiting)| !is_waiting)
        {
            account
                .pending
                .keep_since(reading.now.saturating_sub(PENDING_NS), reading.now);
        }
        let has_own_rules = (reading.rules.iter()).any(|rule| rule.origin == Origin::User);
        let is_doubtful = |site: &Site| match site.verdict {
            Verdict::Idle | Verdict::Answer => {
                let is_worth_it = reading.is_thorough || site.holders.ceiling.is_some();
                has_own_rules || (is_worth_it && self.observed.tasks_at(&site.paths).len() >= 2)
            }
            _ => true,
        };
        if sites.iter().any(is_doubtful) {
            self.ask_for_inlined();
        }
        self.sites = sites;
    }

    /// A series is for good, so a site that keeps moving must get the same verdict twice.
    fn nominate(&mut self, site: &mut Site, is_last: bool) {
        let is_waiting = matches!(site.verdict, Verdict::Waits(_));
        let mut is_confirmed = is_last;
        for &id in &site.paths {
            is_confirmed |= std::mem::replace(&mut self.accounts[id].is_nominated, is_waiting)
                || matches!(self.priors[id], Prior::Waits(_));
        }
        let is_still = |&id: &PathId| {
            self.accounts[id].count > 0.0 && self.observed.paths[id].still_ns >= STILL_NS
        };
        let is_moving = !site.paths.iter().any(is_still);
        if is_waiting && is_moving && !is_confirmed {
            (site.verdict, site.needs_wakers) = (Verdict::Idle, false);
            self.news += 1;
        }
    }

    fn ask_for_inlined(&mut self) {
        let all = self.accounts.iter_mut().zip(&self.observed.paths);
        let wanted = all.filter(|(account, path)| {
            path.is_native()
                && account.inlined.is_none()
                && !account.has_inlined
                && account.pending.ns > 0.0
        });
        for (account, _) in wanted.take(MOST_INLINED) {
            account.inlined = inlined::ask(&account.trace);
        }
    }

    fn take_inlined(&mut self) {
        for id in 0..self.accounts.len() {
            let account = &mut self.accounts[id];
            if let Some(steps) = account
                .inlined
                .as_ref()
                .and_then(|answer| answer.get().cloned())
            {
                (account.inlined, account.has_inlined) = (None, true);
                let is_new = std::mem::replace(&mut self.observed.paths[id].steps, steps).len()
                    != self.observed.paths[id].steps.len();
                let ruled = || {
                    Prior::of(
                        &self.observed.paths[id],
                        self.rules.as_deref().unwrap_or_default(),
                    )
                };
                // One that has a series keeps it, unless a rule knows better.
                if is_new
                    && !(matches!(self.priors[id], Prior::Waits(_))
                        && matches!(ruled(), Prior::None))
                {
                    self.reconsider(id);
                }
            }
        }
    }
}
