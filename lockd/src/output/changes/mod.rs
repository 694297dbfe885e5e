//! How each lock has changed between two reports, which may be of different lengths.

mod origin;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

pub use origin::Origin;

use super::document::{Document, Lock};

/// A smaller change, in threads that wait or as a share, is noise.
const LEAST_THREADS: f64 = 0.05;
const LEAST_SHARE: f64 = 0.1;

/// Each pair is before and after.
#[derive(Debug, Default, PartialEq)]
pub struct Change<'a> {
    /// The service, the lock and its kind.
    pub labels: [&'a str; 3],
    /// How many threads waited at once, on average. `None` if the report lacks the lock.
    pub threads: [Option<f64>; 2],
    pub is_stuck: [bool; 2],
}

impl Change<'_> {
    pub fn growth(&self) -> f64 {
        self.threads[1].unwrap_or(0.0) - self.threads[0].unwrap_or(0.0)
    }

    pub fn is_worse_by(&self, share: f64) -> bool {
        match self.is_stuck {
            [false, true] => true,
            [true, false] => false,
            _ => self.growth() > LEAST_THREADS.max(share * self.threads[0].unwrap_or(0.0)),
        }
    }

    pub fn is_worse(&self) -> bool {
        self.is_worse_by(LEAST_SHARE)
    }

    pub fn is_better(&self) -> bool {
        let ([before, after], [was, is]) = (self.threads, self.is_stuck);
        Self {
            labels: self.labels,
            threads: [after, before],
            is_stuck: [is, was],
        }
        .is_worse()
    }
}

/// A report's locks by their labels.
struct Series<'a>(BTreeMap<[&'a str; 3], &'a Lock>);

impl<'a> Series<'a> {
    fn of(report: &'a Document) -> Self {
        Self(BTreeMap::from_iter(
            report.locks.iter().map(|lock| (Self::key(lock), lock)),
        ))
    }

    fn key(lock: &Lock) -> [&str; 3] {
        [&lock.service, &lock.lock, &lock.kind]
    }

    fn find(&self, lock: &'a Lock) -> Option<&'a Lock> {
        self.0.get(&Self::key(lock)).copied()
    }
}

/// The earlier report whose counts `report` includes, if there is one.
fn included_in<'a>(
    report: &Document,
    reports: &'a [Document; 2],
    origin: Origin,
) -> Option<&'a Document> {
    let [earlier, _] = origin::by_age(reports);
    (origin == Origin::SameDaemon && earlier.uptime_seconds < report.uptime_seconds)
        .then_some(earlier)
}

/// The seconds that each report stands for. Of one daemon's, the later stands for the time since the earlier.
pub fn periods(reports: &[Document; 2], origin: Origin) -> [f64; 2] {
    reports.each_ref().map(|report| {
        let earlier = included_in(report, reports, origin);
        report.uptime_seconds - earlier.map_or(0.0, |earlier| earlier.uptime_seconds)
    })
}

/// How many threads waited at once in the `seconds` since the series stood at `earlier`.
fn threads_since(earlier: Option<&Lock>, lock: &Lock, seconds: f64) -> f64 {
    // In an older daemon's report a wait counts only once it has ended, and then whole.
    let older =
        |lock: &Lock| (lock.wait_seconds + lock.longest_wait_seconds).max(lock.seconds_lost());
    let so_far = |lock: &Lock| lock.waiting_seconds.unwrap_or_else(|| older(lock));
    let earlier = earlier.filter(|earlier| !origin::has_restarted(earlier, lock));
    let lost = so_far(lock) - earlier.map_or(0.0, so_far);
    lost.max(lock.longest_wait_seconds.min(seconds)) / seconds
}

/// Whether some lock is worse, better or over `most_increase` for one origin and not for the other.
pub fn origin_matters(reports: &[Document; 2], most_increase: Option<f64>) -> bool {
    let verdicts = |origin| {
        BTreeMap::from_iter(between(reports, origin).iter().map(|change| {
            let is_over = most_increase.is_some_and(|most| change.is_worse_by(most));
            (
                change.labels,
                [change.is_worse(), change.is_better(), is_over],
            )
        }))
    };
    verdicts(Origin::SeparateRuns) != verdicts(Origin::SameDaemon)
}

/// Those that are worse come first, and then the largest changes.
pub fn between(reports: &[Document; 2], origin: Origin) -> Vec<Change<'_>> {
    // Two builds of one program may have different names.
    let services = |report: &Document| {
        BTreeSet::from_iter(report.locks.iter().map(|lock| &lock.service)).len()
    };
    let is_one_service = reports.iter().all(|report| services(report) == 1);
    let mut changes: BTreeMap<[&str; 3], Change> = BTreeMap::new();
    for (side, report) in reports.iter().enumerate() {
        let included = included_in(report, reports, origin).map(Series::of);
        let seconds = periods(reports, origin)[side];
        for lock in &report.locks {
            let Some(on_average) = report.threads_waiting(lock) else {
                continue;
            };
            let threads = (included.as_ref()).map_or(on_average, |earlier| {
                threads_since(earlier.find(lock), lock, seconds)
            });
            // An offset moves from build to build.
            let name = lock
                .lock
                .split_once("+0x")
                .map_or(&*lock.lock, |(name, _)| name);
            let change = changes
                .entry([
                    if is_one_service { "" } else { &lock.service },
                    name,
                    &lock.kind,
                ])
                .or_default();
            change.labels = [&lock.service, name, &lock.kind];
            *change.threads[side].get_or_insert(0.0) += threads;
            change.is_stuck[side] |= report.is_stuck(lock);
        }
    }
    let mut changes = Vec::from_iter(changes.into_values());
    changes.sort_by(|a, b| {
        (b.is_worse().cmp(&a.is_worse())).then(b.growth().abs().total_cmp(&a.growth().abs()))
    });
    changes
}
