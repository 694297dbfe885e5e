//! musl is told apart as well as glibc is: dynamic, static and stripped.

use std::path::{Path, PathBuf};
use std::process::Command;

use lockd_e2e::{
    Daemon, Namespace, Report, assert_seconds_near, compile, compile_musl, needs_root, run,
};

use crate::diagnosis::problems;

/// The program against glibc, against musl, and against each as a static and stripped file.
fn every_build(source: &str, directory: &Path) -> [PathBuf; 4] {
    let builds = [(false, false), (false, true), (true, false), (true, true)];
    builds.map(|(is_musl, is_stripped)| {
        let directory = directory.join(format!("musl-{is_musl}-stripped-{is_stripped}"));
        std::fs::create_dir(&directory).unwrap();
        let flags: &[&str] = if is_stripped { &["-static", "-s"] } else { &[] };
        if is_musl {
            compile_musl(source, flags, &directory)
        } else {
            compile(source, flags, &directory)
        }
    })
}

/// A lock may have been waited for now and then, but idle threads have slept for far longer.
#[track_caller]
fn assert_no_idle_wait_is_a_lock(program: &Path, report: &Report, idled: f64) {
    assert_eq!(
        problems(report),
        [""; 0],
        "{program:?}: {}",
        report.0["findings"]
    );
    for lock in report
        .locks()
        .iter()
        .filter(|lock| lock.text("kind") != "unclassified")
    {
        let waited = lock
            .seconds("wait_seconds")
            .max(lock.seconds("longest_wait_seconds"));
        assert!(waited < idled / 2.0, "{program:?}: {lock:?}");
    }
}

#[test]
fn conditions_joins_semaphores_and_barriers_are_no_locks() {
    needs_root!(mostly_asleep);
    let directory = tempfile::tempdir().unwrap();
    for program in every_build("at_rest.c", directory.path()) {
        let run = run(&[], &program, &["40"]);
        assert_no_idle_wait_is_a_lock(&program, &run.report, 0.8);
    }
}

/// There, thread ids are as small as the other numbers in a lock.
#[test]
fn nor_are_they_in_a_container_that_was_idle_before_lockd_came() {
    needs_root!(mostly_asleep);
    let directory = tempfile::tempdir().unwrap();
    for program in every_build("at_rest.c", directory.path()) {
        let namespace = Namespace::new();
        let mut process = namespace.start(&mut Command::new(&program));
        process.answer();
        let daemon = Daemon::selecting(&["--pid", &process.pid().to_string()]);
        std::thread::sleep(std::time::Duration::from_secs(1));
        let report = daemon.report();
        assert!(report.health().count("maps/futexes/entries") > 0);
        assert_no_idle_wait_is_a_lock(&program, &report, 1.0);
    }
}

#[test]
fn musls_locks_have_their_names_kinds_waits_and_absent_holders() {
    needs_root!();
    let directory = tempfile::tempdir().unwrap();
    for flags in [&[][..], &["-static"]] {
        let program = compile_musl("futex_lock.c", flags, directory.path());
        for kind in ["global", "pi", "robust", "rwlock"] {
            let run = run(&[], &program, &[kind, "sleeps"]);
            let (lock, truth) = (run.report.locks().remove(0), run.truth());
            let waited = truth.seconds("waited");
            assert_seconds_near(kind, lock.seconds("wait_seconds"), (waited, waited), 10.0);
            let labels = (lock.text("lock"), lock.text("kind"));
            if kind == "rwlock" {
                assert_eq!(labels, ("index_lock", "pthread_rwlock"));
                continue;
            }
            assert_eq!(labels, ("table_lock", "pthread_mutex"));
            assert_eq!(problems(&run.report)[0], "holder_blocked", "{kind}");
            let away = lock.seconds("holder_offcpu_seconds_by_cause/blocked");
            let truth = (
                truth.seconds("offcpu_while_waited"),
                truth.seconds("offcpu"),
            );
            assert_seconds_near(kind, away, truth, 20.0);
        }
    }
}
