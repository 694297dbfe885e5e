//! The futex view, against C and C++ programs that time their own waits.

use std::process::Command;

use lockd_e2e::{
    Daemon, Figures, Process, Run, Steal, assert_seconds_near, compile, less_steal, needs_root,
    run, subject,
};

#[track_caller]
fn assert_waits(what: &str, lock: &Figures, truth: &Figures) {
    let waited = truth.seconds("waited");
    assert_seconds_near(
        &format!("{what} wait"),
        lock.seconds("wait_seconds"),
        (waited, waited),
        10.0,
    );
}

fn worst(run: &Run) -> Figures {
    assert!(run.status.success(), "{}", run.stderr);
    run.report.locks().remove(0)
}

#[test]
fn waits_and_absent_holders_of_every_lock_that_names_its_owner() {
    needs_root!();
    let directory = tempfile::tempdir().unwrap();
    let program = compile("futex_lock.c", &[], directory.path());
    let mutex = ("table_lock", "pthread_mutex");
    let cases = [
        ("global", "sleeps", mutex),
        ("global", "burns", mutex),
        ("pi", "sleeps", mutex),
        ("robust", "sleeps", mutex),
        ("rwlock", "sleeps", ("index_lock", "pthread_rwlock_write")),
    ];
    for (kind, holder, labels) in cases {
        let steal = Steal::start();
        let run = run(&[], &program, &[kind, holder]);
        let (lock, truth, what) = (worst(&run), run.truth(), format!("{kind}, {holder}:"));
        assert_eq!((lock.text("lock"), lock.text("kind")), labels);
        assert_waits(&what, &lock, &truth);
        let cause = if holder == "sleeps" {
            "blocked"
        } else {
            "preempted"
        };
        let away = lock.seconds(&format!("holder_offcpu_seconds_by_cause/{cause}"));
        // An absence during which the first waiter came counts in part, and stolen time not at all.
        let truth = (
            less_steal(truth.seconds("offcpu_while_waited"), steal.seconds()),
            truth.seconds("offcpu"),
        );
        assert_seconds_near(&format!("{what} holder {cause}"), away, truth, 20.0);
    }
}

#[test]
fn an_absence_counts_once_though_two_cpus_found_the_lock_together() {
    needs_root!();
    let directory = tempfile::tempdir().unwrap();
    let program = compile("arrive_together.c", &[], directory.path());
    let run = run(&[], program, &[]);
    let (mut locks, truth) = (run.report.locks(), run.truth());
    locks.retain(|lock| lock.text("lock").starts_with("locks"));
    assert!(locks.len() > 100, "{}", locks.len());
    for lock in locks {
        let held = truth.seconds(lock.text("lock"));
        let away = lock.seconds("holder_offcpu_seconds_by_cause/blocked");
        assert!(away < 1.5 * held, "held for {held} s: {lock:?}");
    }
}

#[test]
fn a_running_program_needs_no_restart_and_what_is_unseen_is_absent() {
    needs_root!();
    let directory = tempfile::tempdir().unwrap();
    let mut process = Process::start(
        Command::new(compile("futex_lock.c", &[], directory.path())).args([
            "global",
            "sleeps",
            "on-request",
        ]),
    );
    process.answer();
    let daemon = Daemon::selecting(&["--pid", &process.pid().to_string()]);
    let truth = Figures(process.ask(""));
    let lock = daemon.report().lock("table_lock");
    assert_waits("under serve", &lock, &truth);

    let metrics = daemon.get("/metrics");
    assert!(metrics.contains("lockd_contentions_total{service=\"futex_lock\",lock=\"table_lock\""));
    for key in [
        "acquisitions",
        "spin_seconds",
        "wasted_spin_seconds",
        "handoff_stalls",
        "timeouts",
        "hold_seconds_mean",
    ] {
        assert_eq!(lock.0.get(key), Some(&serde_json::Value::Null), "{key}");
        assert!(
            !metrics.contains(&format!("lockd_{}", key.trim_end_matches("_mean"))),
            "{key}"
        );
    }
}

#[test]
fn one_hot_mutex_ranks_above_idle_waiters_and_what_cannot_be_told_is_labelled() {
    needs_root!();
    let directory = tempfile::tempdir().unwrap();
    let run = run(&[], compile("futex_pool.cpp", &[], directory.path()), &[]);
    let (hot, locks) = (worst(&run), run.report.locks());
    assert!(
        hot.text("lock").starts_with("shop::Orders::add+0x"),
        "{hot:?}"
    );
    assert_waits("std::mutex", &hot, &run.truth());
    // The threads at the semaphore waited longer, and the condition variable is not there at all.
    let semaphore = run.report.lock("doorbell");
    assert!(
        semaphore.text("kind") == "unclassified"
            && semaphore.seconds("wait_seconds") > hot.seconds("wait_seconds")
    );
    let long_waits = locks
        .iter()
        .filter(|lock| lock.seconds("wait_seconds") > semaphore.seconds("wait_seconds") * 2.0);
    assert_eq!(long_waits.count(), 0, "{}", run.stderr);
    assert!(
        run.report.0["findings"]
            .as_array()
            .unwrap()
            .iter()
            .all(|finding| finding["kind"] != "unclassified")
    );
}

#[test]
fn names_survive_a_restart_and_stripping_leaves_module_and_offset() {
    needs_root!();
    let directory = tempfile::tempdir().unwrap();
    let program = compile("futex_lock.c", &["-fPIE", "-pie"], directory.path());
    let symbols =
        String::from_utf8(Command::new("nm").arg(&program).output().unwrap().stdout).unwrap();
    let address = |name: &str| {
        u64::from_str_radix(
            &symbols.lines().find(|line| line.ends_with(name)).unwrap()[..16],
            16,
        )
        .unwrap()
    };
    let name = |kind| {
        worst(&run(&[], &program, &[kind, "sleeps"]))
            .text("lock")
            .to_owned()
    };

    let site = name("heap");
    let within = u64::from_str_radix(
        site.strip_prefix("update_table+0x")
            .unwrap_or_else(|| panic!("{site}")),
        16,
    )
    .unwrap();
    assert_eq!(name("heap"), site);
    assert!(
        Command::new("strip")
            .arg(&program)
            .status()
            .unwrap()
            .success()
    );
    assert_eq!(
        name("heap"),
        format!("futex_lock+{:#x}", address(" update_table") + within)
    );
    assert_eq!(
        name("global"),
        format!("futex_lock+{:#x}", address(" table_lock"))
    );
}

#[test]
fn a_lock_seen_by_two_views_is_counted_once() {
    needs_root!();
    let directory = tempfile::tempdir().unwrap();
    let preloaded = run(
        &["--preload"],
        compile("futex_lock.c", &[], directory.path()),
        &["global", "sleeps"],
    );
    assert_waits("preloaded", &worst(&preloaded), &preloaded.truth());
    for (run, name) in [
        (preloaded, "table_lock"),
        (subject(&["problem", "holder_blocked", "ill"]), "subject"),
    ] {
        let waited_for: Vec<_> = run
            .report
            .locks()
            .into_iter()
            .filter(|lock| lock.count("contentions") > 20)
            .collect();
        assert_eq!(
            waited_for
                .iter()
                .map(|lock| lock.text("lock"))
                .collect::<Vec<_>>(),
            [name]
        );
        assert!(waited_for[0].count("contentions") <= waited_for[0].count("acquisitions"));
    }
}
