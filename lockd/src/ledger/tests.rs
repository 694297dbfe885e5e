use super::*;
use crate::figures::Waiting;
use crate::symbols::Location;

fn contended(contentions: u64) -> Figures {
    Figures {
        waiting: Waiting {
            contentions,
            ..Waiting::default()
        },
        ..Figures::default()
    }
}

fn feed(service: &str, lock: &str, baseline: u64) -> Feed {
    Feed::new(
        Labels {
            service: service.into(),
            lock: lock.into(),
            kind: "mutex".into(),
        },
        contended(baseline),
        0,
    )
}

fn rows(ledger: &Ledger) -> Vec<String> {
    ledger
        .locks()
        .iter()
        .map(|lock| format!("{}/{}={}", lock.service, lock.lock, lock.contentions))
        .collect()
}

#[test]
fn processes_are_summed_from_their_baselines() {
    let mut ledger = Ledger::default();
    let (mut old, mut new) = (feed("web", "queue", 100), feed("web", "queue", 0));
    ledger.record(&mut old, &contended(103), 1);
    ledger.record(&mut new, &contended(10), 1);
    ledger.record(&mut old, &contended(104), 1);
    assert_eq!(rows(&ledger), ["web/queue=14"]);
}

#[test]
fn what_passes_a_limit_goes_to_other_and_is_counted() {
    let mut ledger = Ledger::new(
        Limits {
            series: 3,
            series_per_service: 1,
            ..Limits::default()
        },
        [],
        None,
    );
    for (service, lock) in [("a", "1"), ("a", "2"), ("a", "3"), ("b", "1"), ("c", "1")] {
        ledger.record(&mut feed(service, lock, 0), &contended(1), 1);
    }
    assert_eq!(
        rows(&ledger),
        ["a/1=1", "a/other=2", "b/1=1", "other/other=1"]
    );
    assert_eq!(ledger.dropped().collect::<Vec<_>>(), [(TOO_MANY_SERIES, 3)]);
}

#[test]
fn a_service_takes_at_most_half_of_the_stacks() {
    let limits = Limits {
        stacks: 40,
        ..Limits::default()
    };
    let mut ledger = Ledger::new(limits, [], None);
    let kept = ["greedy", "later"].map(|service| {
        let mut feed = feed(service, "queue", 0);
        ledger.record(&mut feed, &contended(1), 1);
        for address in 0..100 {
            let mut profile = Profile::default();
            profile
                .waiters
                .add([Location::in_no_file(address)].into(), 1, true);
            ledger.add_stacks(&feed.labels, profile);
        }
        let waiters = &ledger.profiles()[&feed.labels].waiters;
        (waiters.weights.len(), waiters.others)
    });
    assert_eq!(kept, [(20, 80); 2]);
}

#[test]
fn only_series_that_nothing_feeds_expire() {
    let mut ledger = Ledger::new(Limits::default(), [], Some(0));
    let later = 1 + ledger.limits.series_expiry.as_nanos() as u64;
    ledger.record(&mut feed("gone", "x", 0), &contended(1), 1);
    ledger.record(&mut feed("idle", "x", 0), &contended(0), later);
    ledger.age(later);
    assert_eq!(rows(&ledger), ["idle/x=0"]);
}

#[test]
fn old_waiting_leaves_the_recent_figures_and_stays_in_the_totals() {
    let (mut ledger, mut feed) = (
        Ledger::new(Limits::default(), [], Some(0)),
        feed("web", "queue", 0),
    );
    let recent = [1, 2].map(|period| {
        ledger.record(&mut feed, &contended(7), period * PERIOD_NS);
        ledger.age(period * PERIOD_NS);
        ledger.recent()[0].figures.waiting.contentions
    });
    assert_eq!(
        (recent, rows(&ledger)),
        ([7, 0], vec!["web/queue=7".to_owned()])
    );
}
