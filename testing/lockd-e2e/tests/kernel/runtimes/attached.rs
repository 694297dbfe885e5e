//! A daemon that comes to runtimes which are running already.

use std::fs;
use std::path::Path;
use std::process::Command;

use lockd_bench::cgroup::Cgroup;
use lockd_e2e::{Daemon, Namespace, Process, Report, assert_seconds_near, eventually, needs_root};
use rustix::process::Signal;

use super::{Workload, go, java, python};
use crate::native::share_of_blame;

/// Each version of each runtime, with how its kinds start.
fn all(folder: &Path) -> Vec<(&'static str, Workload)> {
    let go = go::builds(folder, &[], false)
        .into_iter()
        .map(|build| ("go_", build.1));
    let python = python::interpreters()
        .into_iter()
        .map(|workload| ("python_", workload));
    let java = java::jvms(&["-Xmx64m"])
        .into_iter()
        .map(|workload| ("java_", workload));
    go.chain(python).chain(java).collect()
}

fn findings<'a>(report: &'a Report, kind: &str) -> Vec<&'a serde_json::Value> {
    let findings = report.0["findings"].as_array().unwrap().iter();
    findings
        .filter(|finding| finding["kind"].as_str().unwrap().starts_with(kind))
        .collect()
}

#[test]
fn what_was_stuck_before_the_daemon_came_is_found_in_other_namespaces() {
    needs_root!(mostly_asleep);
    let (folder, namespace) = (tempfile::tempdir().unwrap(), Namespace::new());
    let config = folder.path().join("lockd.toml");
    fs::write(
        &config,
        "service_from = 'program'\nthresholds.stuck_after = '2s'",
    )
    .unwrap();
    for group in all(folder.path()).chunks(if super::in_matrix() { 1 } else { 3 }) {
        let start =
            |(_, workload): &(_, Workload)| namespace.start(&mut workload.command(&["stuck"]));
        let mut programs = Vec::from_iter(group.iter().map(start));
        programs
            .iter_mut()
            .for_each(|program| drop(program.answer()));
        let mut flags = vec![format!("--config={}", config.display())];
        flags.extend(
            programs
                .iter()
                .map(|program| format!("--pid={}", program.pid())),
        );
        let daemon = Daemon::selecting(&flags);
        for (kind, workload) in group {
            let (problem, service, places) = match *kind {
                "go_" => ("stuck_lock", "locks-", ["main.readTwice", "main.writeOnce"]),
                "python_" => ("stuck_lock", "locks.py", ["lock_twice", "locks.py:"]),
                _ => (
                    "deadlock",
                    "Locks",
                    ["holds Locks$Table", "holds ReentrantLock in Locks"],
                ),
            };
            let finding = eventually(&format!("{workload:?} has a {problem}"), || {
                let report = daemon.report();
                findings(&report, kind)
                    .into_iter()
                    .find(|finding| finding["problem"] == problem)
                    .cloned()
            });
            let evidence = finding["evidence"].to_string();
            assert!(
                places.iter().all(|place| evidence.contains(place)),
                "{finding}"
            );
            assert!(
                finding["service"].as_str().unwrap().starts_with(service),
                "{finding}"
            );
            assert_eq!(finding["is_lower_bound"], true, "{finding}");
        }
        // A waiter for a monitor wakes by a timeout, and so has had most of its wait counted.
        if group.iter().any(|(kind, _)| *kind == "java_") {
            let lock = eventually("the monitor is stuck", || {
                let lock = daemon.report().find("Locks$Table");
                lock.filter(|lock| lock.seconds("longest_wait_seconds") > 3.0)
            });
            let stacks = lock.0["waiter_stacks"].as_array().unwrap().iter();
            let in_stacks = stacks.map(|stack| stack["seconds"].as_f64().unwrap()).sum();
            let waited = lock.seconds("longest_wait_seconds");
            assert_seconds_near("the one waiter's stacks", in_stacks, (waited, waited), 5.0);
        }
    }
}

#[test]
fn a_holder_that_a_quota_stops_is_named_as_such() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let cgroup = Cgroup::new("");
    cgroup.limit(10_000, 100_000);
    for (kind, workload) in all(folder.path()) {
        let mut program = Process::start(&mut workload.command(&["serve", "burns"]));
        program.answer();
        cgroup.add(program.pid());
        let daemon = Daemon::selecting(&["--pid", &program.pid().to_string()]);
        let report = eventually("enough waiting", || {
            Some(daemon.report()).filter(|report| {
                report
                    .locks()
                    .first()
                    .is_some_and(|lock| lock.seconds("wait_seconds") > 4.0)
            })
        });
        let first = &report.0["findings"][0];
        assert_eq!(
            first["problem"], "holder_throttled",
            "{workload:?}: {}",
            report.0["findings"]
        );
        assert!(first["kind"].as_str().unwrap().starts_with(kind) && cgroup.times_throttled() > 0);
        let lock = report.lock(first["lock"].as_str().unwrap());
        assert!(
            share_of_blame(
                [lock],
                if kind == "python_" {
                    "rare_slow"
                } else {
                    "rareSlow"
                }
            ) > 0.6,
            "{workload:?}: {first}"
        );
    }
}

/// So that the daemon does not have to queue behind it.
fn niced(command: &Command) -> Command {
    let mut nice = Command::new("nice");
    nice.arg("-19")
        .arg(command.get_program())
        .args(command.get_args());
    nice
}

/// The programs grow stacks, collect garbage and throw code away, and count under their locks.
#[test]
fn many_attachments_under_load_change_nothing() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("lockd.toml");
    let bystander = Process::start(&mut Command::new("cat"));
    let write = |pids: &[u32]| fs::write(&config, format!("targets.pids = {pids:?}")).unwrap();
    write(&[bystander.pid()]);
    let daemon = Daemon::selecting(&["--config".as_ref(), config.as_os_str()]);
    let total = |name: &str, kind: &str| -> f64 {
        let metrics = daemon.get("/metrics");
        let lines = metrics
            .lines()
            .filter(|line| line.starts_with(name) && line.contains(kind));
        lines
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    };
    for group in all(folder.path()).chunks(3) {
        let mut programs = Vec::from_iter(
            group
                .iter()
                .map(|(_, workload)| Process::start(&mut niced(&workload.command(&["churn"])))),
        );
        programs
            .iter_mut()
            .for_each(|program| drop(program.answer()));
        let pids = Vec::from_iter(programs.iter().map(Process::pid));
        let waits = || {
            Vec::from_iter(
                group
                    .iter()
                    .map(|(kind, _)| total("lockd_contentions_total", &format!("kind=\"{kind}"))),
            )
        };
        for _ in 0..if super::in_matrix() { 100 } else { 15 } {
            let before = waits();
            write(&pids);
            daemon.process.signal(Signal::HUP);
            eventually("each is seen to wait", || {
                waits()
                    .iter()
                    .zip(&before)
                    .all(|(now, before)| now > before)
                    .then_some(())
            });
            write(&[bystander.pid()]);
            daemon.process.signal(Signal::HUP);
            eventually("they are let go", || {
                (total("lockd_processes_watched", "") == 1.0).then_some(())
            });
        }
        for mut program in programs {
            assert!(program.finish().success(), "{group:?}");
            let counts = program.answer();
            assert!(
                counts["made"].as_u64() > Some(100) && counts["made"] == counts["counted"],
                "{counts}"
            );
        }
    }
}
