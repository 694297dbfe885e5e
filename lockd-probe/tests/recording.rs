//! What the recorder counts, read back from the arena.

use std::thread;
use std::time::{Duration, Instant};

use lockd_probe::inspect::{cells, dropped, marked_held, totals};
use lockd_probe::{Handoff, Idling, Kind, Tag};

const KIND: Kind = Kind::exclusive("test");

#[test]
fn an_unnamed_lock_is_named_after_its_line() {
    let (tag, line) = (Tag::here(), line!());
    tag.attempt(KIND).acquired().release(|| ());
    assert_eq!(
        totals(&format!("{}:{line}", file!()), "test").acquisitions,
        1
    );
}

#[test]
fn waits_are_counted_by_how_they_end() {
    let tag = Tag::named("endings");
    let wait = tag.attempt(KIND).wait(None);
    thread::sleep(Duration::from_millis(2));
    wait.acquired().release(|| ());
    tag.attempt(KIND).wait(None).give_up();
    tag.attempt(KIND).wait(None).fail();
    drop(tag.attempt(KIND));
    let seen = totals("endings", "test");
    assert_eq!(
        (seen.acquisitions, seen.contentions, seen.timeouts),
        (1, 1, 1)
    );
    assert!(seen.wait_ns >= 2_000_000);
    assert_eq!(marked_held(), 0);
}

#[test]
fn a_spin_that_goes_on_is_timed_though_those_before_it_were_brief() {
    let tag = Tag::named("brief");
    let wait = || tag.attempt(KIND).wait_by(Idling::Spins, None);
    let mut spun = Duration::ZERO;
    for _ in 0..20 {
        (0..1000).for_each(|_| wait().acquired().release(|| ()));
        let mut long = wait();
        long.spun(64);
        let start = Instant::now();
        while start.elapsed() < Duration::from_micros(900) {
            long.spun(1);
        }
        spun += start.elapsed();
        long.acquired().release(|| ());
    }
    let seen = totals("brief", "test");
    assert_eq!((seen.acquisitions, seen.contentions), (20_020, 20_020));
    assert!(
        u128::from(seen.wait_ns) >= spun.as_nanos() * 99 / 100,
        "{seen:?}"
    );
}

#[test]
fn a_process_that_nothing_watches_stamps_no_hand_off() {
    let handoff = Handoff::new();
    handoff.begin();
    let is_blank = format!("{handoff:?}") == format!("{:?}", Handoff::new());
    assert_eq!(is_blank, cfg!(target_arch = "x86_64"));
}

#[test]
fn locks_nested_too_deeply_are_counted_but_not_marked() {
    let tags: Vec<Tag> = (0..20).map(|_| Tag::named("deep")).collect();
    let held: Vec<_> = tags
        .iter()
        .map(|tag| tag.attempt(KIND).acquired())
        .collect();
    assert_eq!((marked_held(), dropped()[0]), (16, 4));
    held.into_iter().for_each(|held| held.release(|| ()));
    assert_eq!(
        (marked_held(), totals("deep", "test").acquisitions),
        (0, 20)
    );
}

#[test]
fn a_forgotten_hold_can_be_cleared() {
    let tag = Tag::named("forgotten");
    let _never_released = tag.attempt(KIND).acquired();
    assert_eq!(marked_held(), 1);
    tag.forget();
    assert_eq!(marked_held(), 0);
}

#[test]
fn counts_outlive_their_threads_and_records_are_reused() {
    static TAG: Tag = Tag::named("churn");
    for _ in 0..5_000 {
        thread::spawn(|| TAG.attempt(KIND).acquired().release(|| ()))
            .join()
            .unwrap();
    }
    assert_eq!(totals("churn", "test").acquisitions, 5_000);
    // Without reuse, each thread would keep a record, a table and counters.
    assert!(cells() < 2_500, "{} cells", cells());
}

/// A sampler with a fixed stride would see only the short holds here, or only the long ones.
#[test]
fn sampling_is_not_fooled_by_a_rhythm() {
    let tag = Tag::named("rhythm");
    let rounds = 400_000;
    for round in 0..rounds {
        let held = tag.attempt(KIND).acquired();
        if round % 2 == 0 {
            let start = Instant::now();
            while start.elapsed() < Duration::from_micros(3) {}
        }
        held.release(|| ());
    }
    let seen = totals("rhythm", "test");
    assert!(seen.holds.abs_diff(rounds) < rounds / 5, "{seen:?}");
    // Only a lower bound is safe: a hold may lose its CPU.
    assert!(seen.hold_ns / seen.holds > 1_200, "{seen:?}");
}
