use lockd_common::source::SourceId;

use super::*;

const FULL: Savings = Savings {
    cpu: 1.0,
    time: 1.0,
};
const STEP_NS: u64 = SECOND / 20;

fn sighted(is_lock: bool, waiting_ns: u64, still_ns: u64) -> Sighted {
    Sighted {
        class: LockClass {
            source: SourceId(2),
            key: 7,
        },
        is_lock,
        was_traced: false,
        waiting_ns,
        still_ns,
        is_explained: false,
    }
}

/// Surveys one service for so many seconds. `see` gets the time since the start. Returns the start and the
/// length of each window, in seconds.
fn windows_in(seconds: u64, savings: Savings, see: impl Fn(u64) -> Sighted) -> Vec<(f64, f64)> {
    windows_that_find(1.0, seconds, savings, see)
}

/// The same, where the trace finds this `share` of the survey's waiting.
fn windows_that_find(
    share: f64,
    seconds: u64,
    savings: Savings,
    see: impl Fn(u64) -> Sighted,
) -> Vec<(f64, f64)> {
    let (mut windows, mut found, start) = (Windows::default(), Vec::new(), 1000 * SECOND);
    let mut traced_ns = 0;
    for time_ns in (0..seconds * SECOND).step_by(STEP_NS as usize) {
        let (now, sighted) = (start + time_ns, see(time_ns));
        windows.pass(STEP_NS, now);
        // Every other look is at a new fork, whose class has no name yet.
        let is_named = time_ns.is_multiple_of(2 * STEP_NS);
        windows.note("shop", &sighted, is_named.then_some(!found.is_empty()), now);
        if windows.open(savings, now) {
            found.push((time_ns as f64 / 1e9, 0.0));
            traced_ns = 0;
        } else if windows.is_open("shop") {
            traced_ns += sighted.waiting_ns;
            let progress = Progress {
                waiting_ns: (share * traced_ns as f64) as u64,
                still_ns: Some(sighted.still_ns).filter(|&ns| ns != 0),
            };
            windows.close(savings, now, |_| progress);
            let (since, length) = found.last_mut().unwrap();
            *length = (time_ns as f64 / 1e9 - *since).round();
        }
    }
    found
}

#[test]
fn a_trifle_gets_no_window() {
    assert_eq!(
        windows_in(100, FULL, |_| sighted(true, STEP_NS / 100, 0)),
        []
    );
}

#[test]
fn steady_waiting_gets_a_long_window_at_once_and_then_a_short_one_now_and_then() {
    let found = windows_in(100, FULL, |_| sighted(true, 4 * STEP_NS, 0));
    assert_eq!(
        found,
        [(0.05, 3.0), (33.05, 1.0), (64.05, 1.0), (95.05, 1.0)]
    );
}

#[test]
fn one_sighting_of_a_new_lock_gets_no_window_on_credit() {
    let waiting_ns = |time_ns| 2 * STEP_NS * u64::from(time_ns == 0);
    assert_eq!(
        windows_in(10, Savings { cpu: 0.0, ..FULL }, |time_ns| sighted(
            true,
            waiting_ns(time_ns),
            0
        )),
        []
    );
}

#[test]
fn waiting_that_grows_is_news() {
    let waiters = |time_ns| if time_ns < 20 * SECOND { 1 } else { 20 };
    let found = windows_in(22, FULL, |time_ns| {
        sighted(true, waiters(time_ns) * STEP_NS, 0)
    });
    assert!((20.0..21.0).contains(&found[1].0), "{found:?}");
}

#[test]
fn waiting_that_the_trace_finds_less_of_does_not_stay_news() {
    let found = windows_that_find(0.2, 100, FULL, |_| sighted(true, 4 * STEP_NS, 0));
    let late = found.iter().filter(|window| window.0 > 40.0);
    assert!((1..=2).contains(&late.count()), "{found:?}");
}

#[test]
fn a_lock_that_is_stuck_for_good_gets_no_more() {
    let found = windows_in(200, FULL, |time_ns| sighted(true, STEP_NS, time_ns));
    assert!(
        found.iter().all(|window| window.0 < 10.0) && !found.is_empty(),
        "{found:?}"
    );
}

#[test]
fn a_budget_that_is_owed_pays_only_for_a_first_look_at_locks() {
    let owed = Savings { cpu: -1.0, ..FULL };
    let found = windows_in(100, owed, |_| sighted(true, 4 * STEP_NS, 0));
    assert!(found.len() == 1 && found[0].1 <= 1.0, "{found:?}");
    assert_eq!(windows_in(100, owed, |_| sighted(false, STEP_NS, 0)), []);
}

#[test]
fn locks_that_are_each_seen_once_are_no_news_while_the_waiting_is_as_before() {
    let found = windows_in(100, FULL, |time_ns| {
        let is_seen = time_ns.is_multiple_of(SECOND / 2);
        let mut sighted = sighted(true, STEP_NS * u64::from(is_seen), 0);
        sighted.class.key = time_ns;
        sighted
    });
    let late = found.iter().filter(|window| window.0 > 10.0);
    assert!((2..=3).contains(&late.count()), "{found:?}");
}

#[test]
fn a_window_waits_for_a_standstill_that_begins_in_it_and_not_for_an_older_one() {
    let stays_open = |still_ns| {
        let (mut windows, start) = (Windows::default(), 1000 * SECOND);
        (0..2).for_each(|_| windows.note("shop", &sighted(true, STEP_NS, 0), None, start));
        assert!(windows.open(FULL, start));
        windows.close(FULL, start + FOR_NEWS_NS, |_| Progress {
            waiting_ns: FOR_NEWS_NS,
            still_ns: Some(still_ns),
        });
        windows.is_open("shop")
    };
    assert_eq!(
        [SECOND, FOR_NEWS_NS + SECOND].map(stays_open),
        [true, false]
    );
}
