//! Wasted spin and hand-off stalls.

use lockd_e2e::{Run, assert_seconds_near, binary, needs_root, run, subject};

#[track_caller]
pub fn assert_wasted(run: &Run, cause: &str) {
    let (lock, truth) = (run.report.lock("subject"), run.truth());
    let wasted = lock.seconds(&format!("wasted_spin_seconds_by_cause/{cause}"));
    assert_seconds_near(
        &format!("{} wasted on the {cause}", lock.text("kind")),
        wasted,
        (truth.seconds("wasted"), truth.seconds("at_most")),
        5.0,
    );
}

#[test]
fn spin_is_wasted_only_while_the_holder_is_away() {
    needs_root!();
    for kind in ["tas", "ttas", "ticket", "mcs"] {
        assert_wasted(&subject(&["holder-away", kind]), "holder");
    }
}

#[test]
fn a_waiter_that_sleeps_wastes_next_to_nothing() {
    needs_root!();
    let lock = subject(&["holder-away", "mutex"]).report.lock("subject");
    assert!(lock.seconds("wait_seconds") > 1.0, "{lock:?}");
    assert!(
        lock.seconds("spin_seconds")
            .max(lock.seconds("wasted_spin_seconds"))
            < 0.1,
        "{lock:?}"
    );
}

#[test]
fn a_fair_lock_handed_to_a_sleeper_is_a_stall() {
    needs_root!();
    for kind in ["ticket", "mcs"] {
        let run = subject(&["successor-away", kind]);
        assert_wasted(&run, "successor");
        // The second hand-off may also meet a waiter that has lost its CPU.
        assert!(
            (1..=2).contains(&run.report.lock("subject").count("handoff_stalls")),
            "{:?}",
            run.report
        );
    }
}

#[test]
fn oversubscribed_fair_locks_stall_and_test_and_set_does_not() {
    needs_root!();
    let threads = (4 * std::thread::available_parallelism().unwrap().get()).to_string();
    let arguments = [
        "run",
        "--lock",
        "tas,ticket,mcs",
        "--threads",
        &threads,
        "--duration",
        "1s",
        "--json",
    ];
    let run = run(&[], binary("lockd-lab"), &arguments);
    let truth: serde_json::Value = serde_json::from_str(&run.stdout).unwrap();
    for own in truth["runs"].as_array().unwrap() {
        let lock = run
            .report
            .locks()
            .into_iter()
            .find(|lock| own["lock"] == lock.text("kind"))
            .unwrap();
        assert_eq!(own["operations"], lock.count("acquisitions"));
        let (stalls, wasted) = (
            lock.count("handoff_stalls"),
            lock.seconds("wasted_spin_seconds_by_cause/successor"),
        );
        if own["lock"] == "tas" {
            assert_eq!((stalls, wasted), (0, 0.0));
        } else {
            assert!(
                stalls > 0 && wasted > 0.0 && stalls <= lock.count("contentions"),
                "{lock:?}"
            );
        }
    }
}
