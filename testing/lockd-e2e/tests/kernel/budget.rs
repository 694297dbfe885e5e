//! A service that costs more than the budget is sampled, and only for as long as it does.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::Duration;

use lockd_e2e::{Daemon, Figures, Process, assert_seconds_near, compile, eventually, needs_root};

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
    Figures(storm.ask("")).seconds("waited")
}

#[test]
fn a_storm_is_estimated_and_once_it_is_over_a_thread_that_stuck_in_it_is_found() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let mut programs =
        [("wild", "0"), ("mild", "50000")].map(|(name, nap)| storm(folder.path(), name, nap));
    let (config, pids) = (
        folder.path().join("lockd.toml"),
        programs.each_ref().map(Process::pid),
    );
    fs::write(
        &config,
        format!("cpu_budget = '3%'\nthresholds.stuck_after = '1s'\ntargets.pids = {pids:?}"),
    )
    .unwrap();
    let daemon = Daemon::selecting(&["--config".as_ref(), config.as_os_str()]);
    let is_sampled = |service| {
        daemon
            .get("/metrics")
            .contains(&format!("lockd_sampling_ratio{{service=\"{service}\"}}"))
    };
    eventually("the storm is sampled", || is_sampled("wild").then_some(()));

    let of = |service: &str| {
        let mut locks = daemon.report().locks().into_iter();
        locks
            .find(|lock| lock.text("service") == service && lock.text("lock") == "busy_lock")
            .unwrap()
    };
    let mut read = || [of("wild").seconds("wait_seconds"), waited(&mut programs[0])];
    let before = read();
    thread::sleep(Duration::from_secs(8));
    let after = read();
    // At the least, seven slices are watched in that time, and one more or less is chance.
    let truth = after[1] - before[1];
    if lockd_e2e::in_guest() {
        println!("NOT RUN: the estimate, since CPUs that take turns make the waits few and long");
    } else {
        assert_seconds_near("the estimate", after[0] - before[0], (truth, truth), 25.0);
    }
    assert_eq!(of("wild").0["estimated"], true);
    assert_eq!(of("mild").0["estimated"], false);
    assert!(!is_sampled("mild"));
    let report = daemon.report();
    assert_eq!(report.0["blind_spots"][0]["service"], "wild");
    assert!(report.health().seconds("cpu_seconds/kernel") > 0.0);

    programs[0].ask("stick");
    programs[0].ask("calm");
    eventually("it is exact again", || (!is_sampled("wild")).then_some(()));
    eventually("the stuck thread is found", || {
        let report = daemon.report().0;
        let mut findings = report["findings"].as_array().unwrap().iter();
        findings
            .any(|finding| finding["problem"] == "stuck_lock" && finding["lock"] == "stuck_lock")
            .then_some(())
    });
}
