//! Judges the sites now and then, and says what has been found of them as facts.

use std::sync::Arc;

use lockd_common::buckets::bucket_of;
use lockd_common::process::Image;
use lockd_common::source::SourceId;

use super::intake::first_state;
use super::judge::{self, Prior, STILL_NS, Site, Verdict};
use super::observed::PathId;
use super::{Sites, inlined, lending, words};
use crate::model::census::{Sleeper, State};
use crate::model::clock::SECOND;
use crate::model::rules::{Origin, RuledLock, Rules};
use crate::model::stats::{self, Stats};
use crate::model::{
    Api, Clues, Fact, Frame, Guards, Hold, Holder, Kind, Location, LockClass, LockId, Trace, Wait,
};

const JUDGED_EVERY_NS: u64 = SECOND * 3 / 4;
/// Of the waiting at a site that is taken for idle, what has come in so long is kept, in case it is not.
const PENDING_NS: u64 = 15 * SECOND;
/// Of one site, so many waits are told apart.
const MOST_WAITS: usize = 32;
const MOST_SERIES: usize = 256;
/// Of how many paths what was inlined is asked for at once.
const MOST_INLINED: usize = 64;
/// A sleep that no signal ends is a hang after so long.
const BLOCKED_NS: u64 = 5 * SECOND;

pub(super) struct Series {
    pub class: LockClass,
    stats: Stats,
    /// Its holders have been counted until then.
    shared_at: u64,
    unheld_ns: u64,
    /// A rule has since said that its waits are something else.
    is_overruled: bool,
}

/// What a reading has found.
#[derive(Default)]
pub struct Outlook {
    /// Some site is not plainly idle.
    pub is_suspect: bool,
    /// The trace would tell what one is.
    pub needs_wakers: bool,
    /// A thread has long been in a sleep that no signal ends.
    pub is_blocked: bool,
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
        let (now, passed_ns) = (reading.now, reading.now.saturating_sub(self.judged_at));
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
        if self.news != 0
            && (passed_ns >= JUDGED_EVERY_NS || reading.is_last || reading.is_thorough)
        {
            self.judge(reading);
        }
        let sites = std::mem::take(&mut self.sites);
        let mut outlook = Outlook {
            is_blocked: (self.blocked.iter()).any(|sleeper| sleeper.since + BLOCKED_NS < now),
            ..Outlook::default()
        };

        for site in &sites {
            let has_waiters = site
                .paths
                .iter()
                .any(|&id| self.accounts[id].count > 0.0 || self.accounts[id].pending.ns > 0.0);
            let is_plain = matches!(site.verdict, Verdict::Idle | Verdict::Answer);
            let is_nominated = site.paths.iter().any(|&id| self.accounts[id].is_nominated);
            outlook.is_suspect |= has_waiters && (is_nominated || site.needs_stacks || !is_plain);
            outlook.needs_wakers |= site.needs_wakers;
            match &site.verdict {
                Verdict::Waits(lock) => self.say_waiting(site, lock, reading, say),
                Verdict::Unexplained => _ = self.say_unexplained(site, say),
                Verdict::Counted => self.say_lent(site, now, say),
                Verdict::Idle | Verdict::Answer => {}
            }
        }
        (self.sites, self.read_at) = (sites, now);
        for series in self.series.values_mut() {
            say(Fact::Estimated(series.class, &series.stats, 0.0));
            if std::mem::take(&mut series.is_overruled) {
                say(Fact::Explained(series.class));
            }
        }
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

    /// Moves what is pending at the site to its series. Returns that, and the waiting at each path.
    fn charge(
        &mut self,
        site: &Site,
        name: &str,
        kind: Kind,
        say: &mut dyn FnMut(Fact),
    ) -> Option<(&mut Series, Vec<(Trace, u64)>)> {
        let (key, number) = ((name.to_owned(), kind.label.to_string()), self.series.len());
        let is_lock = kind.is_lock();
        let has_waiting = site
            .paths
            .iter()
            .any(|&id| self.accounts[id].pending.ns > 0.0);
        (self.series.contains_key(&key) || (has_waiting && number < MOST_SERIES)).then_some(())?;
        let series = self.series.entry(key).or_insert_with(|| {
            let class = LockClass {
                source: SourceId::NONE,
                key: number as u64,
            };
            say(Fact::Named {
                class,
                name: name.into(),
                kind,
                baseline: &Stats::default(),
            });
            Series {
                class,
                stats: Stats::default(),
                shared_at: 0,
                unheld_ns: 0,
                is_overruled: false,
            }
        });
        let (mut stacks, mut variance, waiting) = (Vec::new(), 0.0, &mut series.stats.waiting);
        for &id in &site.paths {
            let account = &mut self.accounts[id];
            let unexplained = account.unexplained.as_mut().filter(|_| !is_lock);
            let pending = std::mem::take(unexplained.unwrap_or(&mut account.pending));
            let (ns, waits) = (pending.ns as u64, (pending.waits + fastrand::f64()) as u64);
            waiting.contentions += waits;
            waiting.waits.sum_ns += ns;
            waiting.waits.buckets[bucket_of(ns / waits.max(1))] += waits;
            variance += pending.variance;
            stacks.extend((ns != 0).then(|| (account.trace.clone(), ns)));
        }
        say(Fact::Estimated(series.class, &series.stats, variance));
        Some((series, stacks))
    }

    fn say_unexplained(&mut self, site: &Site, say: &mut dyn FnMut(Fact)) -> Option<()> {
        let &id = site.paths.first()?;
        let (path, sleeper) = (&self.observed.paths[id], self.accounts[id].trace.clone());
        let name = format!("a wait in {}", path.steps[words::site(path)?].name());
        let class = self.charge(site, &name, Kind::UNCLASSIFIED, say)?.0.class;
        let clues = Clues {
            sleeper: Some(sleeper),
            waker: None,
            resembles_lock: true,
        };
        say(Fact::Unexplained(class, clues));
        (site.paths.iter()).for_each(|&id| self.accounts[id].reported_as = Some(class));
        Some(())
    }

    fn say_waiting(
        &mut self,
        site: &Site,
        lock: &RuledLock,
        reading: &Reading,
        say: &mut dyn FnMut(Fact),
    ) {
        let present = site
            .paths
            .iter()
            .map(|&id| &self.accounts[id])
            .filter(|account| account.count > 0.0);
        let moved_at = present
            .map(|account| account.moved_at)
            .max()
            .unwrap_or(reading.now);
        if lock.only_if_stuck && moved_at + STILL_NS > reading.now {
            for &id in &site.paths {
                let account = &mut self.accounts[id];
                account.pending.ns = account
                    .pending
                    .ns
                    .min(account.count * reading.now.saturating_sub(moved_at) as f64);
            }
            return;
        }
        let mut kind = lock.described(Api::Other);
        kind.shows.holder = Holder::Followed;
        let Some((series, stacks)) = self.charge(site, &lock.name, kind, say) else {
            return;
        };
        let (class, mut unheld_ns) = (series.class, series.unheld_ns);
        let shared_at = std::mem::replace(&mut series.shared_at, reading.now);
        let shares = lending::share_out(
            &self.observed,
            site,
            reading.now.saturating_sub(shared_at),
            &mut unheld_ns,
        );
        let factor =
            stacks.iter().map(|&(_, ns)| ns as f64).sum::<f64>() / shares.waiting_ns.max(1.0);
        let blamed = shares.blame.iter().flat_map(|(&id, &ns)| {
            let traces = id.map_or_else(
                || self.running_stacks(site),
                |id| vec![self.accounts[id].trace.clone()],
            );
            let each_ns = (ns * factor) as u64 / traces.len() as u64;
            traces
                .into_iter()
                .map(move |trace| (true, (trace, each_ns)))
        });
        for (is_holder, (trace, waiting_ns)) in
            stacks.into_iter().map(|stack| (false, stack)).chain(blamed)
        {
            say(Fact::Sampled {
                class,
                is_holder,
                trace,
                waiting_ns,
            });
        }
        if let Some(series) = self.series.get_mut(&lock.key()) {
            series.unheld_ns = unheld_ns;
            stats::add(
                series.stats.lending.get_or_insert_default(),
                &stats::scaled(shares.lending, factor),
            );
            say(Fact::Estimated(class, &series.stats, 0.0));
        }
        self.say_waits(site, lock, (class, moved_at), reading, say);
    }

    /// For a semaphore that several hold at once.
    fn say_lent(&self, site: &Site, now: u64, say: &mut dyn FnMut(Fact)) {
        let class = site.paths.iter().find_map(|&id| self.accounts[id].class);
        if let Some(class) = class.filter(|_| site.holders.are_several()) {
            let shares = lending::share_out(
                &self.observed,
                site,
                now.saturating_sub(self.read_at),
                &mut 0,
            );
            say(Fact::Lent(class, shares.lending));
        }
    }

    /// Where the site's holders have lately been found running. It is never empty.
    fn running_stacks(&self, site: &Site) -> Vec<Trace> {
        let theirs = self
            .running
            .iter()
            .filter(|(task, _)| site.holders.runners.contains(task));
        let stacks = Vec::from_iter(theirs.map(|(_, trace)| trace.clone()));
        let unknown = || vec![[Location::named(vec![Frame::placeholder("[running]")])].into()];
        Some(stacks)
            .filter(|stacks| !stacks.is_empty())
            .unwrap_or_else(unknown)
    }

    /// The waits under way. The series has their time already.
    fn say_waits(
        &self,
        site: &Site,
        lock: &RuledLock,
        (class, moved_at): (LockClass, u64),
        reading: &Reading,
        say: &mut dyn FnMut(Fact),
    ) {
        let accounts = site.paths.iter().map(|&id| &self.accounts[id]);
        let waiters = accounts
            .clone()
            .map(|account| account.count)
            .sum::<f64>()
            .round() as usize;
        let mut sleepers = Vec::from_iter(accounts.flat_map(|account| {
            account
                .sleepers
                .iter()
                .map(|&sleeper| (sleeper, &account.trace))
        }));
        sleepers.sort_by_key(|(sleeper, _)| sleeper.since);
        sleepers.truncate(MOST_WAITS);
        let (mut behind, id) = (
            waiters.saturating_sub(sleepers.len()) as u64,
            LockId::Private {
                image: reading.image,
                address: class.key,
            },
        );
        for (Sleeper { task: tid, since }, trace) in sleepers
            .into_iter()
            .map(|(sleeper, trace)| (sleeper, trace.clone()))
        {
            let age_ns = reading.now.saturating_sub(since);
            let wait = Wait {
                tid,
                class,
                lock: id,
                since,
                age_ns,
                still_ns: reading.now.saturating_sub(since.max(moved_at)),
                counted_ns: age_ns,
                is_lower_bound: false,
                behind: (std::mem::take(&mut behind), 0),
            };
            say(Fact::WaitsAt { tid, class, trace });
            say(if reading.is_last {
                Fact::Abandoned(wait)
            } else {
                Fact::Waiting(wait)
            });
        }
        let is_still = waiters != 0 && moved_at + STILL_NS / 2 <= reading.now;
        if let Some(tid) = (is_still && lock.guards == Guards::Work)
            .then(|| self.only_doer(site, lock))
            .flatten()
        {
            say(Fact::Holding(Hold {
                tid,
                class,
                lock: id,
                age_ns: 0,
            }));
        }
    }
}
