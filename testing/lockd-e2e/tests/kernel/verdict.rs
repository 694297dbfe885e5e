//! `clear` means that lockd could see.

use std::fs;
use std::process::Command;

use lockd_e2e::{
    Daemon, Process, Run, binary, compile, compile_musl, copy_program, in_guest, needs_root, run,
    run_together, subject, tool,
};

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
    let locks = [
        "semaphore",
        "futex",
        "futex_waitv",
        "spin",
        "shared_mutex",
        "shared_semaphore",
        "flock",
    ];
    let idle = |lock| {
        (
            lock,
            &*program,
            vec![lock, "idle", folder.path().to_str().unwrap()],
        )
    };
    assert_verdict(&run_together(&locks.map(idle)), "clear");
    assert_verdict(
        &run_together(&["fcntl", "yield", "sysv_semaphore"].map(idle)),
        "clear",
    );
}

/// For longer than it takes to call a lock stuck.
#[test]
fn idle_nginx_redis_and_memcached_are_clear_and_raise_no_alert() {
    needs_root!();
    if in_guest() {
        return println!("NOT RUN: the guests do not have these programs");
    }
    let folder = tempfile::tempdir().unwrap();
    let config = lockd_bench::programs::servers::nginx_config("unix:nginx.socket");
    fs::write(folder.path().join("nginx.conf"), config).unwrap();
    // One file is both programs, and goes by its name.
    let redis = folder.path().join("redis-server");
    copy_program(tool("redis-check-rdb"), &redis);
    let mut shell = Process::start(Command::new("sh").current_dir(&folder));
    let daemon = Daemon::selecting(&["--pid", &shell.pid().to_string()]);
    shell.tell(&format!(
        "exec 3>&1 >&2; {} -p . -c nginx.conf -e stderr & all=$!
        {} --port 0 --unixsocket redis.socket --save '' --loglevel warning & all=\"$all $!\"
        {} -u root -s memcached.socket & all=\"$all $!\"
        trap 'kill $all; wait' EXIT; {} problem healthy cured & sleep 6; ls *.socket | wc -l >&3",
        tool("../sbin/nginx").display(),
        redis.display(),
        tool("memcached").display(),
        binary("subject").display(),
    ));
    let (listening, report, metrics) = (shell.answer(), daemon.report(), daemon.get("/metrics"));
    shell.finish();
    assert_eq!(
        (listening, &report.0["verdict"]),
        (3.into(), &"clear".into()),
        "{}",
        report.0
    );
    assert!(report.health().count("processes_watched") >= 6);
    // The alerts on locks rest on these. The subject's locks give each a series, if the servers' do not.
    for name in [
        "lockd_longest_wait_seconds",
        "lockd_deadlocks",
        "lockd_wasted_spin_seconds_total",
    ] {
        let is_sample = |line: &&str| line.split(['{', ' ']).next() == Some(name);
        let samples = Vec::from_iter(metrics.lines().filter(is_sample));
        assert!(!samples.is_empty(), "no {name} in:\n{metrics}");
        for line in samples {
            // One of the subject's own threads may spin for a moment.
            let is_spin = name.contains("spin") && line.contains("lock=\"subject\"");
            let value: f64 = line.rsplit(' ').next().unwrap().parse().unwrap();
            assert!(value <= if is_spin { 0.25 } else { 0.0 }, "{line}");
        }
    }
}

#[test]
fn a_lock_that_is_made_of_a_condition_variable_is_a_pool_of_one() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let run = run(&[], compile("healthy.c", &[], folder.path()), &["built"]);
    assert_verdict(&run, "findings");
    assert_eq!(
        run.report
            .lock("pool in borrow_connection")
            .seconds("lent")
            .round(),
        1.0,
        "{}",
        run.stderr
    );
}

#[test]
fn one_that_processes_share_is_incomplete_with_who_slept_and_who_woke() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let run = run(&[], compile("shared_turns.c", &[], folder.path()), &[]);
    assert_verdict(&run, "incomplete");
    let wait = &run.report.0["other_waits"][0];
    for (side, function) in [("sleeper", "take_turn"), ("waker", "end_turn")] {
        assert!(wait[side].to_string().contains(function), "{wait}");
    }
}

#[test]
fn a_runtime_that_is_not_understood_is_named() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let program = compile("healthy.c", &[], folder.path());
    let run = run_together(&[("dotnet", &program, vec![]), ("ruby3.1", &program, vec![])]);
    assert_verdict(&run, "incomplete");
    let spots = run.report.0["blind_spots"].to_string();
    assert!(
        spots.contains("locks of .NET") && spots.contains("locks of Ruby"),
        "{spots}"
    );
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
