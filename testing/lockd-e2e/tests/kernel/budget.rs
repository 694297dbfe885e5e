//! Under a CPU budget: the survey finds the waiting, and the trace is on only for a while.

#[cfg(target_arch = "x86_64")]
mod go;

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::Duration;

use aya::programs::{loaded_links, loaded_programs};
use lockd_e2e::{
    Daemon, Figures, Namespace, Process, Report, assert_seconds_near, binary, compile, eventually,
    needs_root,
};

use crate::assert_naps_seen;
use crate::benchmarks::programs_of;
use crate::config::Configured;
use crate::native::share_of_blame;
use crate::soak::reading::Scrape;

pub const STORM: &str = "../../lockd-bench/programs/storm.c";

/// That program, as the service `name`.
pub fn storm(folder: &Path, name: &str, nap: &str) -> Process {
    let built = folder.join("storm");
    if !built.exists() {
        compile(STORM, &[], folder);
    }
    fs::hard_link(built, folder.join(name)).unwrap();
    let mut storm = Process::start(Command::new(folder.join(name)).arg(nap));
    storm.ask("");
    storm
}

pub fn waited(storm: &mut Process) -> f64 {
    Figures(storm.ask("")).seconds("busy_lock")
}

/// A daemon with the package's budget, or with more if it is not optimised, and so costs as much more.
pub fn surveying(programs: &[&Process]) -> Daemon {
    let mut flags = Vec::from_iter(
        programs
            .iter()
            .map(|program| format!("--pid={}", program.pid())),
    );
    flags.push(format!("--cpu-budget={}", lockd_e2e::usual_budget()));
    Daemon::selecting(&flags)
}

/// Compares the waiting that lockd and a program find in so many seconds, which must be long enough for chance
/// to be well within `percent`.
#[track_caller]
pub fn assert_estimated(
    daemon: &Daemon,
    program: &mut Process,
    lock: &str,
    seconds: u64,
    percent: f64,
) {
    eventually("the lock is known", || daemon.report().find(lock));
    let mut read = || {
        let least = Figures(program.ask("")).seconds(lock);
        let found = daemon.report().lock(lock).seconds("waiting_seconds");
        [least, found, Figures(program.ask("")).seconds(lock)]
    };
    let before = read();
    thread::sleep(Duration::from_secs(seconds));
    let after = read();
    let truth = (after[0] - before[2], after[2] - before[0]);
    if lockd_e2e::in_guest() {
        println!("NOT RUN: the estimate, since an emulated survey is too slow to be made often");
        assert!(after[1] > before[1]);
    } else {
        assert_seconds_near(lock, after[1] - before[1], truth, percent);
    }
}

fn has_finding(report: &Report, problem: &str, lock: &str) -> bool {
    let mut findings = report.0["findings"].as_array().unwrap().iter();
    findings.any(|finding| {
        finding["problem"] == problem && finding["lock"].as_str().unwrap().ends_with(lock)
    })
}

/// Whether any of the daemon's programs is on one of the scheduler's tracepoints.
fn is_hooked(daemon: &Daemon) -> bool {
    let own = programs_of(daemon.process.pid());
    let linked = BTreeSet::from_iter(loaded_links().flatten().map(|link| link.program_id()));
    loaded_programs().flatten().any(|program| {
        let is_on_scheduler =
            matches!(program.name_as_str(), Some("sched_switch" | "sched_waking"));
        is_on_scheduler && own.contains(&program.id()) && linked.contains(&program.id())
    })
}

#[test]
fn a_storm_is_estimated_and_hides_no_long_hold_or_deadlock() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let mut program = storm(folder.path(), "wild", "0");
    let daemon = surveying(&[&program]);
    eventually("a window has been", || {
        let is_traced = daemon.report().find("busy_lock")?.0["holder_offcpu_seconds"].is_number();
        (is_traced && !is_hooked(&daemon)).then_some(())
    });
    program.ask("deadlock");
    (0..3).for_each(|_| drop(program.ask("hold")));
    let before = Scrape::of(&daemon);
    assert_estimated(&daemon, &mut program, "busy_lock", 5, 15.0);
    let (after, report) = (Scrape::of(&daemon), daemon.report());
    after.assert_no_counter_fell_since(&before);
    for metric in [
        "lockd_contentions_total",
        "lockd_wait_seconds_sum",
        "lockd_wait_seconds_count",
    ] {
        let of = |scrape: &Scrape| scrape.total(metric, "busy_lock");
        assert!(of(&after) > of(&before), "{metric} stands still");
    }
    let busy = report.lock("busy_lock");
    assert!(
        busy.0["estimated"] == true && busy.seconds("waiting_seconds_error") > 0.0,
        "{busy:?}"
    );

    let mut held = report.locks();
    held.retain(|lock| lock.text("lock").starts_with("long_locks"));
    assert_eq!(held.len(), 3, "{}", report.0);
    for lock in &held {
        assert_seconds_near(
            "a long hold",
            lock.seconds("waiting_seconds"),
            (1.0, 1.0),
            50.0,
        );
        assert_eq!(lock.count("waiters"), 0);
    }
    assert!(
        share_of_blame(held, "hold_for_a_second") > 0.8,
        "{}",
        report.0
    );
    assert!(has_finding(&report, "deadlock", ""), "{}", report.0);

    // Neither wait has ended.
    let left = report.lock("left_lock");
    assert_eq!(
        (left.count("waiters"), left.seconds("wait_seconds")),
        (1, 0.0)
    );
    assert!(left.seconds("waiting_seconds") > 4.0, "{left:?}");
    assert_eq!(after.sum("lockd_waiters", "left_lock"), 1);

    program.ask("calm");
    let calm = eventually("the storm is over", || {
        let first = daemon.report().lock("busy_lock");
        thread::sleep(Duration::from_millis(500));
        let then = daemon.report().lock("busy_lock");
        (first.0["waiting_seconds"] == then.0["waiting_seconds"]).then_some(then)
    });
    assert_eq!(calm.count("waiters"), 0);
}

#[test]
fn a_calm_service_is_clear_and_unhooked_until_a_rare_holder_earns_it_a_window() {
    needs_root!(mostly_asleep);
    let folder = tempfile::tempdir().unwrap();
    let mut program = storm(folder.path(), "shop", "100");
    program.ask("calm");
    program.ask("idle 50");
    let daemon = surveying(&[&program]);
    eventually("it is clear, with no hook", || {
        let report = daemon.report().0;
        let is_clear =
            report["verdict"] == "clear" && report["uptime_seconds"].as_f64() > Some(2.0);
        (is_clear && !is_hooked(&daemon)).then_some(())
    });
    program.ask("rare");
    eventually("the hooks are on", || is_hooked(&daemon).then_some(()));
    eventually("they are off again", || (!is_hooked(&daemon)).then_some(()));
    let report = eventually("it has lost enough for a finding", || {
        Some(daemon.report()).filter(|report| has_finding(report, "holder_blocked", "rare_lock"))
    });
    let share = share_of_blame([report.lock("rare_lock")], "reindex");
    assert!(share > 0.8, "{share}: {}", report.0);
}

/// Surveys in step with it would find it waiting always, or never.
#[test]
fn a_waiter_that_keeps_step_with_a_timer_is_not_miscounted() {
    needs_root!(mostly_asleep);
    let folder = tempfile::tempdir().unwrap();
    let mut program = storm(folder.path(), "clock", "100");
    program.ask("calm");
    program.ask("timer");
    // Of 400 surveys, 80 find it waiting, give or take 8.
    assert_estimated(
        &surveying(&[&program]),
        &mut program,
        "timer_lock",
        20,
        45.0,
    );
}

#[test]
fn a_budget_that_cannot_be_held_says_so_and_is_not_blind() {
    needs_root!(mostly_asleep);
    let folder = tempfile::tempdir().unwrap();
    let mut program = storm(folder.path(), "crowded", "20000");
    program.ask("idle 500");
    let daemon = Daemon::selecting(&[
        format!("--pid={}", program.pid()),
        "--cpu-budget=0.001%".into(),
    ]);
    let report = eventually("it says so, and has a finding", || {
        let report = daemon.report();
        let is_found = report.0["findings"][0]["lock"] == "busy_lock";
        (report.health().0["over_budget"] == true && is_found).then_some(report)
    });
    assert!(
        report.health().0["gaps"].to_string().contains("budget"),
        "{}",
        report.0
    );
    assert!(
        daemon
            .get("/metrics")
            .contains("\nlockd_cpu_budget_exceeded 1\n")
    );
}

#[test]
fn instrumented_locks_stay_exact() {
    needs_root!(mostly_asleep);
    let mut subject = Process::start(Command::new(binary("subject")).arg("obedient"));
    subject.ask("nap 0");
    let daemon = surveying(&[&subject]);
    subject.ask("nap 10");
    let lock = daemon.report().lock("napping");
    assert_naps_seen(&lock, 10);
    assert_eq!(lock.0["estimated"], false);
}

#[test]
fn a_reload_sets_a_budget_or_lifts_it_and_no_waiting_is_lost_or_counted_twice() {
    needs_root!(mostly_asleep);
    let (folder, namespace) = (tempfile::tempdir().unwrap(), Namespace::new());
    let built = compile(STORM, &[], folder.path());
    let mut program = namespace.start(Command::new(&built).arg("20000"));
    program.ask("stick");
    let exact = format!("targets.exes = [{built:?}]\n");
    let lockd = Configured::start(&namespace, &exact);
    let daemon = &lockd.daemon;
    let stuck = || {
        let report = daemon.report();
        let waiting = report.find("stuck_lock")?.seconds("waiting_seconds");
        Some([waiting, report.0["uptime_seconds"].as_f64()?])
    };
    let before = eventually("the stuck thread is seen", stuck);
    lockd.reload(&format!(
        "cpu_budget = '{}'\n{exact}",
        lockd_e2e::usual_budget()
    ));
    eventually("the hooks are off", || (!is_hooked(daemon)).then_some(()));
    assert_estimated(daemon, &mut program, "busy_lock", 2, 15.0);
    lockd.reload(&exact);
    assert!(is_hooked(daemon));
    assert_estimated(daemon, &mut program, "busy_lock", 2, 15.0);
    let after = stuck().unwrap();
    let passed = after[1] - before[1];
    assert_seconds_near(
        "the stuck thread",
        after[0] - before[0],
        (passed, passed),
        15.0,
    );
}
