//! How each lock has changed between two reports, which may be of different lengths.

use std::collections::{BTreeMap, BTreeSet};

use super::document::Document;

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

/// Those that are worse come first, and then the largest changes.
pub fn between(reports: &[Document; 2]) -> Vec<Change<'_>> {
    // Two builds of one program may have different names.
    let services = |report: &Document| {
        BTreeSet::from_iter(report.locks.iter().map(|lock| &lock.service)).len()
    };
    let is_one_service = reports.iter().all(|report| services(report) == 1);
    let mut changes: BTreeMap<[&str; 3], Change> = BTreeMap::new();
    for (side, report) in reports.iter().enumerate() {
        for lock in &report.locks {
            let Some(threads) = report.threads_waiting(lock) else {
                continue;
            };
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::output::document::Problem;
    use crate::output::example;

    #[test]
    fn a_longer_run_of_another_build_is_no_change_and_a_stuck_lock_is() {
        let mut reports = [example::named("serve+0x10"), example::named("serve+0x2c")];
        (reports[1].uptime_seconds, reports[1].locks[0].wait_seconds) = (30.0, 6.0);
        let verdicts = |reports: &[Document; 2]| {
            Vec::from_iter(
                between(reports)
                    .iter()
                    .map(|change| (change.is_worse(), change.is_better())),
            )
        };
        assert_eq!(verdicts(&reports), [(false, false)]);
        reports[1].locks[0].wait_seconds = 3.0;
        assert_eq!(verdicts(&reports), [(false, true)]);
        reports[1].findings[0].problem = Problem::StuckLock;
        assert_eq!(verdicts(&reports), [(true, false)]);
    }
}
