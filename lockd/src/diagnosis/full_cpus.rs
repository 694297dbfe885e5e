//! Waiting that is only a symptom of full CPUs is no finding. A cure would move those threads from the lock's
//! queue to the scheduler's.

use std::collections::{BTreeMap, BTreeSet};

use super::Thresholds;
use crate::model::census::State;
use crate::model::clock::{SECOND, seconds};
use crate::model::units::duration;
use crate::model::{Finding, Problem, Snapshot};
use crate::totals::Recent;

/// A thread that queues for a CPU gets one within a few time slices. A longer wait is more than that.
const FEW_SLICES_NS: u64 = 30 * SECOND / 1000;

fn is_schedulers(problem: Problem) -> bool {
    [Problem::HolderPreempted, Problem::HandoffStalls].contains(&problem)
}

/// Leaves one hint for each service in place of such findings.
pub fn set_aside(snapshot: &mut Snapshot, recent: &[Recent], thresholds: &Thresholds) {
    for (service, division) in &snapshot.divisions {
        let queued = division.seconds(State::Queued);
        let is_theirs = |found: &&Finding| found.labels.service == *service;
        let mut caused: BTreeMap<_, f64> = BTreeMap::new();
        for found in snapshot.findings.iter().filter(is_theirs) {
            if is_schedulers(found.problem) {
                *caused.entry(found.labels.family()).or_default() += found.seconds_lost;
            }
        }
        let symptom = |(family, caused)| {
            let sides = recent.iter().filter(|side| side.labels.family() == family);
            let sides = Vec::from_iter(sides);
            is_symptom(&sides, caused, queued, thresholds).then_some(sides)
        };
        let symptoms = Vec::from_iter(caused.into_iter().filter_map(symptom).flatten());
        snapshot.findings.retain(|found| {
            !((is_schedulers(found.problem) || found.problem == Problem::Contention)
                && symptoms.iter().any(|side| side.labels == found.labels))
        });
        let locks = BTreeSet::from_iter(symptoms.iter().map(|side| &*side.labels.lock));
        snapshot.hints.extend((!locks.is_empty()).then(|| {
            format!(
                "Threads of {service} have queued for a CPU for {}. Their brief waits for {} come of that, and are no finding.",
                duration(queued),
                Vec::from_iter(locks).join(", ")
            )
        }));
    }
}

/// Of one lock. `caused` is its waiting that the scheduler has caused, and `queued` all its service's time in the
/// scheduler's queues.
fn is_symptom(sides: &[&Recent], caused: f64, queued: f64, thresholds: &Thresholds) -> bool {
    let sum = |of: fn(&Recent) -> f64| sides.iter().map(|side| of(side)).sum::<f64>();
    let lost = sum(|side| side.stats.seconds_lost());
    let spun = sum(|side| seconds(side.stats.usage.map_or(0, |usage| usage.spin_ns)));
    let long = sum(|side| {
        side.stats.waiting.waits.seconds_over(FEW_SLICES_NS) + seconds(side.standing_ns)
    });
    caused > lost / 2.0 && lost < queued / 2.0 && spun.max(long) < thresholds.min_share * lost
}

#[cfg(test)]
mod tests {
    use lockd_common::buckets::bucket_of;

    use super::*;
    use crate::diagnosis::findings::tests::side;

    #[test]
    fn only_brief_sleeps_that_the_scheduler_causes_beside_more_queueing_are_symptoms() {
        // Each has 2 s of waiting.
        let check = |wait_ns: u64, spin_ns, caused, queued| {
            let mut side = side("mutex", 20, [0; 3], 0);
            side.stats.waiting.waits.buckets[bucket_of(wait_ns)] = 2 * SECOND / wait_ns;
            side.stats.usage.as_mut().unwrap().spin_ns = spin_ns;
            is_symptom(&[&side], caused, queued, &Thresholds::default())
        };
        let brief_ns = SECOND / 500;
        assert!(check(brief_ns, 0, 1.5, 10.0));
        assert!(!check(SECOND / 5, 0, 1.5, 10.0), "a starved holder");
        assert!(!check(brief_ns, SECOND, 1.5, 10.0), "spinners");
        assert!(!check(brief_ns, 0, 0.5, 10.0), "a busy lock");
        assert!(!check(brief_ns, 0, 1.5, 1.0), "a convoy");
    }
}
