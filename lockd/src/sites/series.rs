//! Says, as facts, how much waiting each site has had and who is to blame.

use lockd_common::buckets::bucket_of;
use lockd_common::source::SourceId;

use super::judge::Site;
use super::observed::STILL_NS;
use super::{Reading, Sites, lending, words};
use crate::model::census::Sleeper;
use crate::model::rules::RuledLock;
use crate::model::stats::{self, Stats};
use crate::model::{
    Api, Clues, Fact, Frame, Guards, Hold, Holder, Kind, Location, LockClass, LockId, Trace, Wait,
};

/// Of one site, so many waits are told apart.
const MOST_WAITS: usize = 32;
const MOST_SERIES: usize = 256;

pub(super) struct Series {
    pub class: LockClass,
    stats: Stats,
    /// Of the waiting that has not been said yet, in square seconds.
    variance: f64,
    /// Its holders have been counted until then.
    shared_at: u64,
    unheld_ns: u64,
    /// A rule has since said that its waits are something else.
    pub is_overruled: bool,
}

impl Series {
    /// Call it at the end of each reading.
    pub fn say(&mut self, say: &mut dyn FnMut(Fact)) {
        let variance = std::mem::take(&mut self.variance);
        say(Fact::Estimated(self.class, &self.stats, variance));
        if std::mem::take(&mut self.is_overruled) {
            say(Fact::Explained(self.class));
        }
    }
}

impl Sites {
    /// Moves what is pending at the site to its series. Returns that, and the waiting at each path.
    fn charge(
        &mut self,
        site: &Site,
        name: &str,
        kind: Kind,
        say: &mut dyn FnMut(Fact),
    ) -> Option<(&mut Series, Vec<(Trace, u64)>)> {
        let key = (name.to_owned(), kind.label.to_string());
        let number = self.series.len();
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
                variance: 0.0,
                shared_at: 0,
                unheld_ns: 0,
                is_overruled: false,
            }
        });
        let mut stacks = Vec::new();
        let waiting = &mut series.stats.waiting;
        for &id in &site.paths {
            let account = &mut self.accounts[id];
            let unexplained = account.unexplained.as_mut().filter(|_| !is_lock);
            let pending = std::mem::take(unexplained.unwrap_or(&mut account.pending));
            let (ns, waits) = (pending.ns as u64, (pending.waits + fastrand::f64()) as u64);
            waiting.contentions += waits;
            waiting.waits.sum_ns += ns;
            waiting.waits.buckets[bucket_of(ns / waits.max(1))] += waits;
            series.variance += pending.variance;
            stacks.extend((ns != 0).then(|| (account.trace.clone(), ns)));
        }
        Some((series, stacks))
    }

    pub(super) fn say_unexplained(&mut self, site: &Site, say: &mut dyn FnMut(Fact)) -> Option<()> {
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

    pub(super) fn say_waiting(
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
        // The few holders that were seen before a leak are not to blame for all that has come since.
        let unheld = Some((shares.lending.unheld_ns as f64 * factor) as u64).filter(|&ns| ns != 0);
        let blamed = blamed.chain(unheld.map(|ns| {
            (
                true,
                ([Location::placeholder(Frame::NOT_SAMPLED)].into(), ns),
            )
        }));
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
        }
        self.say_waits(site, lock, (class, moved_at), reading, say);
    }

    /// For a semaphore that several hold at once.
    pub(super) fn say_lent(&self, site: &Site, now: u64, say: &mut dyn FnMut(Fact)) {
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
        let theirs = self.observed.running_among(&site.holders.runners);
        let stacks = Vec::from_iter(theirs.map(|runner| runner.trace.clone()));
        Some(stacks)
            .filter(|stacks| !stacks.is_empty())
            .unwrap_or_else(|| vec![[Location::placeholder("[running]")].into()])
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
