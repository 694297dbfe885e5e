//! `clear` means that lockd could see.

use std::fs;
use std::process::Command;

use lockd_e2e::{Daemon, Run, compile, compile_musl, in_guest, needs_root, run, subject};

#[track_caller]
fn assert_verdict(run: &Run, verdict: &str) {
    assert!(run.status.success(), "{}", run.stderr);
    assert_eq!(run.report.0["verdict"], verdict, "{}", run.stderr);
    let says_so = run.stderr.contains("nothing to fix");
    assert_eq!(says_so, verdict == "clear", "{}", run.stderr);
}

#[test]
fn pools_channels_timers_and_locks_that_no_one_shares_are_clear() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    assert_verdict(&subject(&["healthy"]), "clear");
    for compile in [compile_musl, compile] {
        let run = run(&[], compile("healthy.c", &[], folder.path()), &[]);
        assert_verdict(&run, "clear");
        // The pool's sleep is listed, but not in the table of time lost.
        assert!(
            run.stderr.contains("slept in take_jobs") && !run.stderr.contains("unclassified"),
            "{}",
            run.stderr
        );
    }
    let program = compile("native_locks.c", &[], folder.path());
    for lock in ["shared_semaphore", "flock", "spin"] {
        assert_verdict(
            &run(
                &[],
                &program,
                &[lock, "idle", folder.path().to_str().unwrap()],
            ),
            "clear",
        );
    }
}

#[test]
fn a_lock_that_is_made_of_a_condition_variable_is_incomplete_with_who_slept_and_who_woke() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let run = run(&[], compile("healthy.c", &[], folder.path()), &["built"]);
    assert_verdict(&run, "incomplete");
    let wait = &run.report.0["other_waits"][0];
    assert!(
        wait["sleeper"].to_string().contains("borrow_connection"),
        "{wait}"
    );
    assert!(
        wait["waker"].to_string().contains("return_connection"),
        "{wait}"
    );
}

#[test]
fn a_runtime_that_is_not_understood_is_named() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let mut commands = vec![(
        "/usr/bin/python3".into(),
        vec!["-c", "import time; time.sleep(0.3)"],
        "Python",
    )];
    // The compiler takes minutes under emulation.
    if !in_guest() {
        let source =
            "package main\nimport \"time\"\nfunc main() { time.Sleep(300 * time.Millisecond) }";
        fs::write(folder.path().join("nap.go"), source).unwrap();
        let mut go = Command::new("go");
        go.args(["build", "-ldflags=-s -w", "nap.go"])
            .current_dir(&folder);
        assert!(
            go.env("GOCACHE", folder.path().join("cache"))
                .status()
                .unwrap()
                .success()
        );
        commands.push((folder.path().join("nap"), vec![], "Go"));
    }
    for (program, arguments, name) in commands {
        let run = run(&[], program, &arguments);
        assert_verdict(&run, "incomplete");
        assert!(
            run.report.0["blind_spots"][0]["unseen"]
                .to_string()
                .contains(name),
            "{}",
            run.stderr
        );
    }
}

#[test]
fn a_daemon_that_watches_nothing_is_not_clear() {
    needs_root!();
    let report = Daemon::selecting(&["--exe", "/no/such/program"]).report();
    assert_eq!(report.0["verdict"], "incomplete");
    assert!(
        report.0["blind_spots"]
            .to_string()
            .contains("No process has been watched")
    );
}
