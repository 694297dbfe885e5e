//! Holders that lose their CPU: how often, for how long, and why.

use lockd_bench::cgroup::Cgroup;
use lockd_e2e::{Figures, assert_count_near, assert_seconds_near, needs_root, plus_steal, subject};

use crate::{KINDS, assert_offcpu};

fn share(lock: &Figures, cause: &str) -> f64 {
    lock.seconds(&format!("holder_offcpu_seconds_by_cause/{cause}"))
        / lock.seconds("holder_offcpu_seconds")
}

#[test]
fn preemptions_and_times_match_the_kernels_own_accounting() {
    needs_root!();
    for kind in KINDS {
        let run = subject(&["preempted", kind]);
        let (lock, truth) = (run.report.lock("subject"), run.truth());
        assert_eq!(lock.text("kind"), kind);
        assert_eq!(lock.count("acquisitions"), truth.count("acquisitions"));
        assert!(truth.count("held/switches") >= 200);
        assert_count_near(
            &format!("{kind} preemptions"),
            lock.count("holder_preemptions"),
            truth.count("held/switches"),
        );
        assert_offcpu(&lock, &truth, "held/");
        assert!(share(&lock, "preempted") > 0.95, "{lock:?}");
        let [wait, spin, steal, held] =
            ["wait", "spin", "held/steal", "held/wall"].map(|key| truth.seconds(key));
        assert_seconds_near(
            &format!("{kind} wait"),
            lock.seconds("wait_seconds"),
            (wait, wait),
            5.0,
        );
        let found = lock.seconds("spin_seconds");
        if kind == "mutex" {
            // Its waiters hardly spin, and the CPU clock also charges a thread for being switched
            // and woken, which lockd does not. So spin itself misses 5% here, as the docs say, and
            // what can be checked is the rest of the wait.
            println!("{kind} spin: lockd {found:.4} s, truth {spin:.4} s");
            assert!(found > 0.0);
            let asleep = lock.seconds("wait_seconds") - found;
            assert_seconds_near(
                "mutex wait off CPU",
                asleep,
                (wait - spin, wait - spin),
                5.0,
            );
        } else {
            let truth = (spin, plus_steal(spin, steal));
            assert_seconds_near(&format!("{kind} spin"), found, truth, 5.0);
        }
        assert_seconds_near(
            &format!("{kind} hold"),
            lock.seconds("hold_histogram/sum_seconds"),
            (held, held),
            5.0,
        );
        assert_eq!(run.report.drops(), [""; 0]);
    }
}

#[test]
fn preemptions_outside_critical_sections_are_not_counted() {
    needs_root!();
    let run = subject(&["preempted-outside"]);
    let (found, possible) = (
        run.report.lock("subject").count("holder_preemptions"),
        run.truth().count("around_holds"),
    );
    println!("lockd found {found}; {possible} of 250 switches fell near a hold");
    assert!(
        possible < 10 && found <= possible,
        "{found} found, {possible} possible"
    );
}

#[test]
fn a_holder_that_sleeps_or_yields_is_blocked() {
    needs_root!();
    for scenario in ["sleeps", "yields"] {
        let run = subject(&[scenario]);
        let lock = run.report.lock("subject");
        assert_offcpu(&lock, &run.truth(), "");
        assert!(share(&lock, "blocked") > 0.8, "{scenario}: {lock:?}");
        assert!(
            lock.count("holder_preemptions") < lock.count("acquisitions") / 4,
            "{scenario}: {lock:?}"
        );
    }
}

#[test]
fn a_holder_under_a_cpu_quota_is_throttled() {
    needs_root!();
    let cgroup = Cgroup::new("");
    cgroup.limit(5_000, 50_000);
    let run = subject(&["throttled", cgroup.path.to_str().unwrap()]);
    let lock = run.report.lock("subject");
    assert_offcpu(&lock, &run.truth(), "");
    assert!(share(&lock, "throttled") > 0.7, "{lock:?}");
    assert_count_near(
        "all switches",
        lock.count("holder_preemptions"),
        run.truth().count("switches"),
    );
    // The kernel counts periods, and one long overrun can keep a thread off for two.
    let (found, periods) = (
        lock.count("holder_preemptions_by_cause/throttled"),
        cgroup.times_throttled(),
    );
    assert!(
        (periods / 2..=periods + 3).contains(&found),
        "{found} in {periods} throttled periods"
    );
}

#[test]
fn nested_locks_are_each_charged_and_nothing_stays_marked() {
    needs_root!();
    let run = subject(&["nested"]);
    for name in ["outer", "inner", "unwound"] {
        assert_offcpu(&run.report.lock(name), &run.truth(), &format!("{name}/"));
    }
}
