//! Go's queues, exact and under a budget.

use std::process::Command;

use lockd_bench::programs::staged;
use lockd_e2e::{
    Daemon, Figures, Process, assert_seconds_near, copy_program, eventually, needs_root, target_dir,
};

use super::surveying;
use crate::native::share_of_blame;

/// Runs `scenarios` in each mode, and checks the waiting for each of `locks`.
fn in_both_modes(scenarios: &[&str], locks: &[(&str, f64)], check: impl Fn(&Daemon)) {
    let folder = tempfile::tempdir().unwrap();
    let built = staged::queues(folder.path(), &target_dir().join("tools/go-cache")).unwrap();
    for has_budget in [false, true] {
        // A file of its own, which has no probes left on it.
        let copy = folder.path().join(format!("queues-{has_budget}"));
        copy_program(&built, &copy);
        let mut program = Process::start(&mut Command::new(copy));
        program.ask("");
        let daemon = if has_budget {
            surveying(&[&program])
        } else {
            Daemon::selecting(&[format!("--pid={}", program.pid())])
        };
        eventually("it has settled", || {
            (daemon.report().0["uptime_seconds"].as_f64() > Some(1.0)).then_some(())
        });
        scenarios.iter().for_each(|line| drop(program.ask(line)));
        let truth = Figures(program.ask("slow 0"));
        let report = eventually("no one waits", || {
            Some(daemon.report()).filter(|report| {
                locks
                    .iter()
                    .all(|(lock, _)| report.lock(lock).0["waiters"] == 0)
            })
        });
        for &(lock, percent) in locks {
            let (found, waited) = (report.lock(lock), truth.seconds(lock));
            assert_seconds_near(
                lock,
                found.seconds("waiting_seconds"),
                (waited, waited),
                percent,
            );
            assert!(has_budget || found.0["estimated"] == false);
        }
        check(&daemon);
    }
}

/// A goroutine that has been woken and waits for a CPU is in no queue, and a storm has many of those.
#[test]
fn a_storm_on_one_lock_neither_lingers_nor_hides_the_next() {
    needs_root!();
    in_both_modes(
        &["storm 1.5", "slow 3"],
        &[("main.journal", 25.0), ("main.settings", 5.0)],
        |_| (),
    );
}

#[test]
fn a_hundred_waiters_are_counted_and_their_holder_is_blamed() {
    needs_root!();
    in_both_modes(&["crowd 3"], &[("main.catalogue", 10.0)], |daemon| {
        let report = daemon.report();
        let share = share_of_blame([report.lock("main.catalogue")], "main.rebuild");
        assert!(share > 0.8, "{share}: {}", report.lock("main.catalogue").0);
    });
}

/// No thread runs after the last request, and the survey has not got through the WaitGroups by then.
#[test]
fn one_stuck_goroutine_is_found_among_thousands_of_wait_groups_and_never_called_clear() {
    needs_root!(mostly_asleep);
    let folder = tempfile::tempdir().unwrap();
    let built = staged::queues(folder.path(), &target_dir().join("tools/go-cache")).unwrap();
    let mut program = Process::start(&mut Command::new(built));
    program.ask("idle 20000");
    let daemon = surveying(&[&program]);
    eventually("it says what it has not seen", || {
        let report = daemon.report().0;
        (report["verdict"] == "incomplete" && report.to_string().contains("WaitGroups"))
            .then_some(())
    });
    program.ask("stick");
    eventually("the waiter is found", || {
        let report = daemon.report();
        let lock = report.find("main.forgotten");
        assert!(
            lock.is_some() || report.0["verdict"] != "clear",
            "{}",
            report.0
        );
        lock.filter(|lock| lock.0["waiters"] == 1)
    });
}
