//! Deadlocks, stuck locks, and queues that are neither.

mod suspended;

use std::process::Command;
use std::time::Duration;
use std::{fs, thread};

use lockd_e2e::{
    Daemon, Figures, Process, Report, binary, compile, compile_musl, eventually, needs_root,
    output, run,
};
use rustix::process::{Pid, Signal, WaitOptions, waitpid};

use crate::diagnosis::problems;
use crate::stacks::calls;

/// Starts a program that waits for a line, under a daemon.
fn watched(command: &mut Command) -> (Process, Daemon) {
    let mut process = Process::start(command);
    process.answer();
    let daemon = Daemon::selecting(&["--pid", &process.pid().to_string()]);
    process.ask("");
    (process, daemon)
}

/// Looks once, before five seconds are up, at who holds what and waits for what.
fn deadlock(daemon: &Daemon) -> (Vec<String>, Report) {
    std::thread::sleep(Duration::from_secs(2));
    let report = daemon.report();
    assert_eq!(problems(&report), ["deadlock"], "{}", report.0);
    assert!(daemon.get("/metrics").contains("\nlockd_deadlocks 1\n"));
    let threads = report.0["deadlocks"][0]["threads"]
        .as_array()
        .unwrap()
        .iter()
        .cloned()
        .map(Figures);
    let mut links: Vec<String> = threads
        .map(|link| {
            format!(
                "{}: {} > {}",
                link.text("thread/name"),
                link.text("holds"),
                link.text("waits_for")
            )
        })
        .collect();
    links.sort();
    (links, report)
}

#[test]
fn deadlocks_of_two_and_three_locks_are_reported_with_their_threads() {
    needs_root!(mostly_asleep);
    for expected in [
        &["taker-0: a > b", "taker-1: b > a"][..],
        &["taker-0: a > b", "taker-1: b > c", "taker-2: c > a"],
    ] {
        let (_process, daemon) = watched(
            Command::new(binary("subject")).args(["deadlock", &expected.len().to_string()]),
        );
        let (links, report) = deadlock(&daemon);
        assert_eq!(links, expected);
        assert!(report.lock("a").seconds("longest_wait_seconds") > 1.5);
        eventually("the hold is seen to be old", || {
            (daemon.report().lock("a").seconds("longest_hold_seconds") > 0.0).then_some(())
        });
    }
}

#[test]
fn a_pthread_deadlock_is_found_even_if_it_came_before_the_daemon() {
    needs_root!(mostly_asleep);
    let directory = tempfile::tempdir().unwrap();
    let (process, early) = watched(&mut Command::new(compile(
        "deadlock.c",
        &[],
        directory.path(),
    )));
    let late = Daemon::selecting(&["--pid", &process.pid().to_string()]);
    for (daemon, is_late) in [(early, false), (late, true)] {
        let (links, report) = deadlock(&daemon);
        let (finding, lock) = (&report.0["findings"][0], report.lock("accounts").0);
        assert_eq!(
            [
                &finding["is_lower_bound"],
                &report.0["deadlocks"][0]["is_lower_bound"],
                &lock["longest_wait_is_lower_bound"]
            ],
            [is_late; 3]
        );
        let mut print = Command::new(binary("lockd"));
        let text = output(print.args(["report", "--url", &daemon.url]));
        for words in ["this for at least", ", at least", "≥"] {
            assert_eq!(text.contains(words), is_late, "{words}: {text}");
        }
        assert_eq!(
            links,
            [
                "deadlock: accounts > journal",
                "deadlock: journal > accounts"
            ]
        );
        assert!(
            calls(&report.0["deadlocks"][0]["threads"][0], "transfer"),
            "{}",
            report.0["deadlocks"]
        );
    }
}

#[test]
fn a_long_queue_that_moves_is_neither_a_deadlock_nor_stuck() {
    needs_root!();
    let (_process, daemon) = watched(Command::new(binary("subject")).arg("long-queue"));
    eventually("a wait is older than a deadlock would be", || {
        let report = daemon.report();
        assert!(
            !problems(&report)
                .iter()
                .any(|problem| ["deadlock", "stuck_lock"].contains(problem)),
            "{:#}",
            report.0["findings"]
        );
        (report.find("gate")?.seconds("longest_wait_seconds") > 6.0).then_some(())
    });
}

#[test]
fn a_lock_that_is_never_released_is_stuck() {
    needs_root!(mostly_asleep);
    let (_process, daemon) = watched(Command::new(binary("subject")).arg("stuck"));
    let report = eventually("the lock is stuck", || {
        Some(daemon.report()).filter(|report| problems(report) == ["stuck_lock"])
    });
    let lock = report.lock("subject");
    assert!(
        lock.seconds("longest_wait_seconds")
            .min(lock.seconds("longest_hold_seconds"))
            >= 5.0,
        "{lock:?}"
    );
    assert_eq!(
        (
            lock.count("contentions"),
            report.health().count("deadlocks")
        ),
        (0, 0)
    );
}

/// Waits for the finding, which must say how long the thread has waited, and where.
#[track_caller]
fn assert_stuck_in(daemon: &Daemon, kind: &str, function: &str, is_late: bool) {
    let report = eventually("the lock is stuck", || {
        Some(daemon.report()).filter(|report| problems(report) == ["stuck_lock"])
    });
    let finding = Figures(report.0["findings"][0].clone());
    let lock = report
        .locks()
        .into_iter()
        .find(|lock| lock.text("kind") == kind)
        .unwrap();
    assert_eq!(finding.text("kind"), kind);
    // A hang that lockd has come upon is called one sooner.
    let least = if is_late { 1.0 } else { 5.0 };
    assert!(
        finding.seconds("seconds_lost") >= least && lock.seconds("longest_wait_seconds") >= least
    );
    assert!(
        !finding.text("evidence/1").contains("waiting for 0"),
        "{finding:?}"
    );
    assert_eq!(finding.0["is_lower_bound"], is_late);
    assert_eq!(
        finding.text("evidence/1").contains("waiting for at least"),
        is_late
    );
    assert!(calls(&lock.0["waiter_stacks"][0], function), "{lock:?}");
}

#[test]
fn a_stuck_lock_needs_no_known_holder_and_a_stuck_reader_has_its_own_wait() {
    needs_root!(mostly_asleep);
    let directory = tempfile::tempdir().unwrap();
    let start = |scenario| watched(Command::new(binary("subject")).arg(scenario));
    let (relock, reader) = (start("relock"), start("stuck-reader"));
    let mut musl = Process::start(&mut Command::new(compile_musl(
        "gate.c",
        &[],
        directory.path(),
    )));
    musl.answer();
    let late = Daemon::selecting(&["--pid", &musl.pid().to_string()]);
    // Rust's std keeps frame pointers, which `/proc` does not show.
    let late_in_rust = Daemon::selecting(&["--pid", &relock.0.pid().to_string()]);
    assert_stuck_in(&relock.1, "std_mutex", "take_twice", false);
    assert_stuck_in(&late_in_rust, "std_mutex", "take_twice", true);
    assert_stuck_in(&reader.1, "rwlock_read", "read", false);
    assert_stuck_in(&late, "pthread_mutex", "pass_gate", true);
}

#[test]
fn a_run_that_ends_while_it_hangs_still_says_so() {
    needs_root!(mostly_asleep);
    let script = r#"for scenario in relock stuck "deadlock 2"; do (echo; sleep 9) | "$0" $scenario & done; wait"#;
    let run = run(
        &[],
        "sh",
        &["-c", script, binary("subject").to_str().unwrap()],
    );
    assert_eq!(
        problems(&run.report),
        ["deadlock", "stuck_lock", "stuck_lock"],
        "{}",
        run.stderr
    );
    let std = run
        .report
        .locks()
        .into_iter()
        .find(|lock| lock.text("kind") == "std_mutex");
    assert!(calls(&std.unwrap().0["waiter_stacks"][0], "take_twice"));
}

/// A tracer keeps the first thread from ending, so that the process takes long to die.
#[test]
fn waiters_that_are_killed_have_not_got_what_they_waited_for() {
    needs_root!(mostly_asleep);
    let folder = tempfile::tempdir().unwrap();
    let program = compile("pools/pools.c", &[], folder.path());
    let process = Process::start(Command::new(program).arg("leak"));
    let pid = process.pid() as i32;
    eventually("it has its threads", || {
        (fs::read_dir(format!("/proc/{pid}/task")).unwrap().count() == 13).then_some(())
    });
    let trace = |request, data: i32| {
        // SAFETY: these requests touch no memory.
        let result = unsafe { libc::ptrace(request, pid, 0usize, data as usize) };
        assert_eq!(result, 0);
    };
    let wait_for_stop = || waitpid(Pid::from_raw(pid), WaitOptions::empty()).unwrap();
    trace(libc::PTRACE_SEIZE, libc::PTRACE_O_TRACEEXIT);
    trace(libc::PTRACE_INTERRUPT, 0);
    wait_for_stop();
    let daemon = Daemon::selecting(&["--pid", &pid.to_string()]);
    let waiters = || {
        let pool = daemon.report().find("pool in down");
        pool.and_then(|pool| pool.0["waiters"].as_u64())
    };
    let before = eventually("all wait", || waiters().filter(|&count| count == 12));
    process.signal(Signal::KILL);
    wait_for_stop();
    thread::sleep(Duration::from_millis(500));
    let after = waiters();
    trace(libc::PTRACE_DETACH, 0);
    assert_eq!(after, Some(before));
}
