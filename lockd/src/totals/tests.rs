use super::*;
use crate::model::stats::Waiting;
use crate::model::{Api, Location};

fn contended(contentions: u64) -> Stats {
    Stats {
        waiting: Waiting {
            contentions,
            ..Waiting::default()
        },
        ..Stats::default()
    }
}

fn feed(service: &str, lock: &str, baseline: u64) -> Contribution {
    Contribution::new(
        Labels {
            service: service.into(),
            lock: lock.into(),
            kind: Kind::recorded("mutex", Api::Other),
        },
        contended(baseline),
        0,
    )
}

fn rows(totals: &Totals) -> Vec<String> {
    totals
        .locks()
        .iter()
        .map(|lock| {
            format!(
                "{}/{}={}",
                lock.labels.service, lock.labels.lock, lock.stats.waiting.contentions
            )
        })
        .collect()
}

#[test]
fn processes_are_summed_from_their_baselines() {
    let mut totals = Totals::default();
    let (mut old, mut new) = (feed("web", "queue", 100), feed("web", "queue", 0));
    totals.record(&mut old, &contended(103), false, 1);
    totals.record(&mut new, &contended(10), false, 1);
    totals.record(&mut old, &contended(104), false, 1);
    totals.settle(false, 1);
    assert_eq!(rows(&totals), ["web/queue=14"]);
}

#[test]
fn clues_that_come_before_the_first_count_are_kept() {
    let (mut totals, mut wait) = (Totals::default(), feed("web", "a wait", 0));
    let clues = Clues {
        resembles_lock: true,
        ..Clues::default()
    };
    totals.note_clues(&mut wait, clues, 1);
    totals.record(&mut wait, &contended(1), false, 1);
    totals.settle(true, 1);
    assert!(totals.recent(|_| true)[0].clues.resembles_lock);
}

#[test]
fn what_passes_a_limit_goes_to_other_and_is_counted() {
    let mut totals = Totals::new(
        Limits {
            series: 3,
            series_per_service: 1,
            ..Limits::default()
        },
        None,
    );
    for (service, lock) in [("a", "1"), ("a", "2"), ("a", "3"), ("b", "1"), ("c", "1")] {
        totals.record(&mut feed(service, lock, 0), &contended(1), false, 1);
    }
    totals.settle(false, 1);
    assert_eq!(
        rows(&totals),
        ["a/1=1", "a/other=2", "b/1=1", "other/other=1"]
    );
    assert_eq!(
        totals.dropped().collect::<Vec<_>>(),
        [(TOO_MANY_SERIES.label, 3)]
    );
}

#[test]
fn a_service_takes_at_most_half_of_the_stacks() {
    let limits = Limits {
        stacks: 40,
        ..Limits::default()
    };
    let mut totals = Totals::new(limits, None);
    let kept = ["greedy", "later"].map(|service| {
        let mut feed = feed(service, "queue", 0);
        totals.record(&mut feed, &contended(1), false, 1);
        for address in 0..100 {
            let mut profile = Profile::default();
            profile.waiters.add(
                [Location {
                    code: None,
                    address,
                }]
                .into(),
                1,
                true,
            );
            totals.add_stacks(&feed.labels, profile, false);
        }
        let waiters = &totals.profiles()[&feed.labels].waiters;
        (waiters.weights.len(), waiters.others)
    });
    assert_eq!(kept, [(20, 80); 2]);
}

#[test]
fn only_series_that_nothing_feeds_expire() {
    let mut totals = Totals::new(Limits::default(), Some(0));
    let later = 1 + totals.limits.series_expiry.as_nanos() as u64;
    totals.record(&mut feed("gone", "x", 0), &contended(1), false, 1);
    totals.record(&mut feed("idle", "x", 0), &contended(0), false, later);
    totals.age(later);
    assert_eq!(rows(&totals), ["idle/x=0"]);
}

#[test]
fn old_waiting_leaves_the_recent_figures_and_stays_in_the_totals() {
    let (mut totals, mut feed) = (
        Totals::new(Limits::default(), Some(0)),
        feed("web", "queue", 0),
    );
    let recent = [1, 2].map(|period| {
        totals.record(&mut feed, &contended(7), false, period * PERIOD_NS);
        totals.settle(false, period * PERIOD_NS);
        totals.age(period * PERIOD_NS);
        totals.recent(|_| true)[0].stats.waiting.contentions
    });
    assert_eq!(
        (recent, rows(&totals)),
        ([7, 0], vec!["web/queue=7".to_owned()])
    );
}
