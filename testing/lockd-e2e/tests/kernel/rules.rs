//! Locks that a user teaches lockd about.

use std::fs;
use std::process::Command;

use lockd_e2e::{
    Namespace, Report, assert_seconds_near, binary, compile, eventually, needs_root, run,
};
use rustix::process::Signal;

use crate::config::{Configured, inner_pid};
use crate::diagnosis::problems;
use crate::native::share_of_blame;

#[test]
fn a_rare_slow_user_of_a_pool_gets_the_blame_with_a_rule_and_without() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let (program, file) = (
        compile("pool.c", &[], folder.path()),
        folder.path().join("rules.toml"),
    );
    let found = run(&[], &program, &["3"]);
    let pool = found.report.lock("pool in borrow_connection");
    assert!(
        share_of_blame([pool], "rare_slow") >= 0.8,
        "{}",
        found.stderr
    );

    fs::write(
        &file,
        "[[rules]]\nfunction = 'borrow_connection'\nlock = 'pool'",
    )
    .unwrap();
    let ruled = run(&["--rules", file.to_str().unwrap()], &program, &["2"]);
    let (lock, waited) = (ruled.report.lock("pool"), ruled.truth().seconds("waited"));
    assert_seconds_near(
        "the pool",
        lock.seconds("wait_seconds"),
        (waited, waited),
        5.0,
    );
    assert!(
        share_of_blame([lock], "rare_slow") >= 0.9,
        "{}",
        ruled.stderr
    );
}

/// Without symbols, workers that give each other tasks cannot be told from the users of a pool.
#[test]
fn an_unexplained_wait_is_incomplete_and_the_printed_rule_makes_a_finding_of_it() {
    needs_root!(mostly_asleep);
    let folder = tempfile::tempdir().unwrap();
    let (program, file) = (
        compile("pools/pools.c", &["-s"], folder.path()),
        folder.path().join("rules.toml"),
    );
    let before = run(&[], &program, &["ring"]);
    assert_eq!(
        before.report.0["verdict"], "incomplete",
        "{}",
        before.stderr
    );
    assert!(
        before.stderr.contains("DEBUGINFOD_URLS"),
        "{}",
        before.stderr
    );
    let printed = before
        .stderr
        .lines()
        .skip_while(|line| !line.contains("[[rules]]"));
    fs::write(
        &file,
        Vec::from_iter(printed.take_while(|line| line.starts_with(' '))).join("\n"),
    )
    .unwrap();

    let after = run(&["--rules", file.to_str().unwrap()], &program, &["ring"]);
    assert_eq!(
        problems(&after.report)[0],
        "holder_blocked",
        "{}",
        after.stderr
    );
    let (lock, waited) = (
        after.report.locks().remove(0),
        after.truth().seconds("waited"),
    );
    assert!(
        lock.text("kind") == "rule" && after.report.0["blind_spots"][0].is_null(),
        "{}",
        after.stderr
    );
    assert_seconds_near(
        "the wait",
        lock.seconds("wait_seconds"),
        (waited, waited),
        5.0,
    );
}

#[test]
fn rules_reload_and_a_bad_or_idle_one_does_no_harm() {
    needs_root!();
    let (folder, namespace) = (tempfile::tempdir().unwrap(), Namespace::new());
    let program = compile("pool.c", &[], folder.path());
    let targets = format!("targets.exes = [{program:?}]\n");
    let configured = Configured::start(&namespace, &targets);
    let _pool = namespace.start(Command::new(&program).arg("600"));
    let until = |what, holds: &dyn Fn(&Report) -> bool| {
        eventually(what, || Some(configured.daemon.report()).filter(holds))
    };
    until("the pool is found", &|report| {
        report.0["findings"][0]["lock"] == "pool in borrow_connection"
    });

    let rule = format!("{targets}[[rules]]\nfunction = 'borrow_*'\n");
    configured.reload(&format!(
        "{rule}idle = true\n[[rules]]\nfunction = 'borow'\nlock = 'typo'"
    ));
    let report = until("it is idle", &|report| report.0["verdict"] == "clear");
    assert!(
        report.health().0["gaps"]
            .to_string()
            .contains("borow matches no symbol"),
        "{}",
        report.0["health"]
    );

    configured.reload(&format!(
        "{rule}lock = 'pool'\ncure = 'Open more connections.'"
    ));
    let report = until("it is a lock", &|report| {
        report.0["findings"][0]["lock"] == "pool"
    });
    assert_eq!(report.0["findings"][0]["cure"], "Open more connections.");
    assert!(
        !report.health().0["gaps"]
            .to_string()
            .contains("matches no symbol")
    );

    let log = configured.reload(&format!("{rule}lock = 7"));
    assert!(
        log.contains("line 4: rules[0].lock") && log.contains("keeping the old"),
        "{log}"
    );
    let waits = |report: &Report| report.lock("pool").count("contentions");
    let before = waits(&configured.daemon.report());
    until("the old rule goes on counting", &|report| {
        waits(report) > before + 20
    });
    assert!(configured.daemon.get("/metrics").contains(r#"kind="rule""#));
}

#[test]
fn run_refuses_a_bad_rule_before_it_starts_the_command() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("rules"), "\n[[rules]]\nfunction = 'f'").unwrap();
    let mut lockd = Command::new(binary("lockd"));
    let output = lockd
        .current_dir(&folder)
        .args(["run", "--rules", "rules", "touch", "ran"])
        .output()
        .unwrap();
    assert!(
        String::from_utf8_lossy(&output.stderr).contains("rules: line 2"),
        "{output:?}"
    );
    assert!(!output.status.success() && !folder.path().join("ran").exists());
}

#[test]
fn a_timeout_is_no_release_by_the_thread_that_it_interrupts() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let (program, rules) = (
        compile("timed_waits.c", &[], folder.path()),
        folder.path().join("rules.toml"),
    );
    fs::write(&rules, "[[rules]]\nfunction = 'await_turn'\nlock = 'turn'").unwrap();
    let run = run(&["--rules", rules.to_str().unwrap()], &program, &[]);
    let lock = run.report.lock("turn");
    // A thread that loses its CPU between two sleeps has waited twice.
    let (found, waits) = (lock.count("contentions"), run.truth().count("waits"));
    assert!(found < 2 * waits, "{found} waits of {waits}");
    let share = share_of_blame([lock], "hold_turns");
    assert!(share >= 0.9, "{share}\n{}", run.stderr);
}

/// A lock that seems to have a waiter is never forgotten.
#[test]
fn a_sleeper_that_a_rule_takes_over_or_that_is_no_longer_watched_leaves_its_queue() {
    needs_root!(mostly_asleep);
    let (folder, namespace) = (tempfile::tempdir().unwrap(), Namespace::new());
    let flock = |mode| {
        let arguments = [mode, "shared.lock", "sh", "-c", "echo {}; cat"];
        namespace.start(Command::new("flock").current_dir(&folder).args(arguments))
    };
    let mut holder = flock("--exclusive");
    holder.answer();
    let readers = [(); 2].map(|()| flock("--shared"));
    let mut gate = namespace.start(&mut Command::new(compile("gate.c", &[], folder.path())));
    gate.answer();
    let pids = [&readers[0], &readers[1], &gate].map(inner_pid);
    let configured = Configured::start(&namespace, &format!("targets.pids = {pids:?}"));
    let until = |what, holds: &dyn Fn(&Report) -> bool| {
        eventually(what, || Some(configured.daemon.report()).filter(holds))
    };
    // A sleep that was under way is in no queue that processes share, so these begin anew.
    for reader in &readers {
        reader.signal(Signal::STOP);
        reader.signal(Signal::CONT);
    }
    until("all three wait", &|report| {
        report.find("gate").is_some()
            && report
                .find("shared.lock")
                .is_some_and(|lock| lock.count("contentions") >= 2)
    });
    configured.reload(&format!(
        "targets.pids = {:?}\n[[rules]]\nfunction = 'pass_gate'\nlock = 'ruled'",
        &pids[1..]
    ));
    until("the rule has taken over", &|report| {
        report.find("ruled").is_some()
    });
    holder.finish();
    gate.ask("");
    for map in ["futexes", "sleeps"] {
        until(map, &|report| {
            report.health().count(&format!("maps/{map}/entries")) == 0
        });
    }
}
