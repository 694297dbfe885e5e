use super::*;
use crate::model::Trace;

const MILLISECOND: u64 = SECOND / 1000;
const NOW: u64 = 1000 * SECOND;

fn in_function(name: &str) -> Trace {
    [Location::placeholder(name)].into()
}

/// After a window with a thousand waits of 2 ms, for which `holder` was to blame.
fn after_window(holder: &str, standstills: u64) -> Estimator {
    let (mut estimator, mut stats) = (Estimator::default(), Stats::default());
    stats.waiting.contentions = 1000;
    stats.waiting.waits.buckets[bucket_of(2 * MILLISECOND)] = 1000;
    stats.waiting.waits.sum_ns = 2 * SECOND;
    stats.contended_holds = Some(HoldCounts {
        standstills,
        ..HoldCounts::default()
    });
    estimator.add_counts(&stats);
    let mut holders = Stacks::default();
    holders.add(in_function(holder), 2 * SECOND, true);
    estimator.add_holders(&holders);
    let settled = estimator.settle(false, NOW);
    assert_eq!(settled.stats, Stats::default(), "a window adds nothing");
    estimator
}

fn brief(brief_ns: u64) -> Surveyed {
    Surveyed {
        brief_ns,
        brief_count: 7.0,
        ..Surveyed::default()
    }
}

#[test]
fn the_survey_gives_the_time_and_the_window_its_proportions() {
    let mut estimator = after_window("reindex", 0);
    estimator.add_survey(brief(6 * SECOND), NOW + SECOND);
    let settled = estimator.settle(false, NOW + SECOND);
    let waiting = settled.stats.waiting;
    assert_eq!(
        (waiting.contentions, waiting.waits.sum_ns),
        (3000, 6 * SECOND)
    );
    assert_eq!(waiting.waits.buckets[bucket_of(2 * MILLISECOND)], 3000);
    assert_eq!(settled.holders.weights[&in_function("reindex")], 6 * SECOND);
    let later = estimator.settle(false, NOW + 9 * SECOND);
    assert_eq!(later.stats, Stats::default(), "no sighting, no waiting");
}

#[test]
fn waiting_is_held_back_for_a_first_window_and_then_blamed_on_no_one() {
    let mut estimator = Estimator::default();
    estimator.add_survey(brief(SECOND), NOW);
    assert_eq!(estimator.settle(false, NOW).stats, Stats::default());
    assert_eq!(estimator.held_ns(), SECOND);
    let settled = estimator.settle(false, NOW + PATIENCE_NS + 1);
    assert_eq!((settled.unexplained_ns, estimator.held_ns()), (SECOND, 0));
    assert_eq!(settled.stats.waiting.contentions, 7);
}

#[test]
fn neither_an_old_window_nor_one_for_a_standstill_explains_usual_waiting() {
    for (standstills, now) in [(0, NOW + LASTS_NS), (1, NOW + SECOND)] {
        let mut estimator = after_window("reindex", standstills);
        estimator.add_survey(brief(SECOND), now);
        let settled = estimator.settle(true, now);
        assert_eq!(settled.unexplained_ns, SECOND);
        assert!(
            !settled
                .holders
                .weights
                .contains_key(&in_function("reindex"))
        );
    }
}
