use lockd_common::scheduling::HolderCounts;

use super::*;
use crate::model::clock::SECOND;
use crate::model::stats::{Stalls, Stats, Usage};
use crate::model::{Api, Kind, Labels};

const UNCLASSIFIED: &str = "unclassified";

/// Ten seconds of a lock, with times in tenths of a second.
pub fn side(kind: &str, waited: u64, caused: [u64; 3], on_successor: u64) -> Recent {
    let ns = |tenths| tenths * SECOND / 10;
    let mut stats = Stats {
        holders: Some(HolderCounts {
            waiting_caused_ns: caused.map(ns),
            ..HolderCounts::default()
        }),
        usage: Some(Usage {
            spin_ns: ns(waited) / 4,
            ..Usage::default()
        }),
        stalls: Some(Stalls {
            wasted_on_successor_ns: ns(on_successor),
            ..Stalls::default()
        }),
        ..Stats::default()
    };
    (stats.waiting.contentions, stats.waiting.waits.sum_ns) = (10, ns(waited));
    stats
        .usage
        .iter_mut()
        .for_each(|usage| (usage.holds.sum_ns, usage.holds.buckets[0]) = (1000, 1));
    Recent {
        labels: Labels {
            service: "s".into(),
            lock: "l".into(),
            kind: if kind == UNCLASSIFIED {
                Kind::UNCLASSIFIED
            } else {
                Kind::recorded(kind, Api::Other)
            },
        },
        stats,
        active_ns: 10 * SECOND,
        standstill: Default::default(),
        standing_ns: 0,
        abandoned: Default::default(),
        unexplained_ns: 0,
        variance: 0.0,
        clues: Default::default(),
    }
}

fn on_quota(tenths: u64, mut side: Recent) -> Recent {
    side.stats.holders.as_mut().unwrap().waiting_on_quota_ns = tenths * SECOND / 10;
    side
}

fn total_of(side: &Recent) -> Lock {
    Lock {
        labels: side.labels.clone(),
        stats: side.stats,
        error: None,
        waiters: Some(0),
        longest_wait_ns: 0,
        longest_wait_is_lower_bound: false,
        longest_hold_ns: None,
        holder_stacks: Vec::new(),
        waiter_stacks: Vec::new(),
    }
}

#[test]
fn a_hang_that_is_too_young_to_call_stuck_has_a_lower_bound_and_no_mean() {
    let mut side = side("mutex", 0, [0; 3], 0);
    side.stats.waiting = Default::default();
    (side.stats.waiting_ns, side.standing_ns) = (3 * SECOND, 3 * SECOND);
    (side.standstill.still_ns, side.standstill.is_lower_bound) = (3 * SECOND, true);
    let lock = Lock {
        longest_wait_ns: 3_000_000_000,
        waiters: Some(1),
        longest_wait_is_lower_bound: true,
        ..total_of(&side)
    };
    let snapshot = Snapshot {
        locks: vec![lock],
        ..Snapshot::default()
    };
    let findings = find(&snapshot, &[side], &BTreeMap::new(), &Thresholds::default());
    let evidence = findings[0].evidence.join(" ");
    assert!(findings[0].is_lower_bound);
    assert!(
        evidence.contains("has lasted at least 3.00 s") && !evidence.contains("on average"),
        "{evidence}"
    );
}

#[test]
fn one_great_sighting_is_no_finding_and_does_not_hide_one() {
    let count = |tenths| {
        let side = Recent {
            variance: 50.0 * 50.0,
            ..side("mutex", tenths, [0; 3], 0)
        };
        let snapshot = Snapshot {
            locks: vec![total_of(&side)],
            ..Snapshot::default()
        };
        find(&snapshot, &[side], &BTreeMap::new(), &Thresholds::default()).len()
    };
    assert_eq!([count(500), count(900)], [0, 1]);
}

#[test]
fn waiting_is_put_down_to_its_causes() {
    use Problem::*;
    let cases: [(Vec<Recent>, &[Problem]); 10] = [
        (vec![side("mutex", 2, [2, 0, 0], 0)], &[]),
        (vec![side(UNCLASSIFIED, 400, [0; 3], 0)], &[]),
        (vec![side("mutex", 400, [10, 0, 0], 0)], &[Contention]),
        (
            vec![side("tas", 400, [100, 290, 0], 0)],
            &[HolderThrottled, HolderPreempted],
        ),
        (vec![side("mutex", 400, [0, 0, 900], 0)], &[HolderBlocked]),
        (
            vec![on_quota(370, side("mutex", 400, [0, 100, 0], 0))],
            &[HolderThrottled],
        ),
        (
            vec![on_quota(100, side("mutex", 400, [0, 100, 0], 0))],
            &[Contention, HolderThrottled],
        ),
        (vec![side("ticket", 400, [0; 3], 95)], &[HandoffStalls]),
        (
            vec![
                side("rw_read", 0, [0, 0, 80], 0),
                side("rw_write", 90, [0; 3], 0),
            ],
            &[WriterStarved],
        ),
        (
            vec![
                side("rw_read", 300, [0; 3], 0),
                side("rw_write", 10, [0, 0, 300], 0),
            ],
            &[HolderBlocked],
        ),
    ];
    for (recent, expected) in cases {
        let snapshot = Snapshot {
            locks: recent.iter().map(total_of).collect(),
            ..Snapshot::default()
        };
        let problems: Vec<Problem> =
            find(&snapshot, &recent, &BTreeMap::new(), &Thresholds::default())
                .iter()
                .map(|finding| finding.problem)
                .collect();
        assert_eq!(problems, expected, "{:?}", recent[0].stats);
    }
}
