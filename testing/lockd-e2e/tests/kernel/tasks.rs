//! The locks of asynchronous tasks, in programs on tokio.

use lockd_e2e::{Figures, Run, assert_seconds_near, binary, needs_root, run};

use crate::diagnosis::problems;

fn tasks(arguments: &[&str]) -> Run {
    let run = run(&[], binary("lockd-bench-tasks"), arguments);
    assert!(run.status.success(), "{}", run.stderr);
    run
}

/// The first finding is `problem`, the waiting is the program's, and `function` is to blame.
#[track_caller]
fn assert_found(arguments: &[&str], problem: &str, function: &str) -> Figures {
    let (run, what) = (tasks(arguments), arguments.join(" "));
    let finding = Figures(run.report.0["findings"][0].clone());
    assert_eq!(finding.0["problem"], problem, "{what}: {}", run.stderr);
    assert_eq!(finding.text("lock"), "accounts");
    let mut sides = run.report.locks();
    sides.retain(|lock| lock.text("lock") == "accounts");
    let found = sides.iter().map(|side| side.seconds("wait_seconds")).sum();
    let waited = run.truth().seconds("waited");
    assert_seconds_near(&what, found, (waited, waited), 5.0);
    let stacks = sides
        .iter()
        .flat_map(|side| side.0["holder_stacks"].as_array().unwrap());
    let is_culprit = |stack: &&serde_json::Value| stack["frames"].to_string().contains(function);
    let blamed: f64 = stacks
        .filter(is_culprit)
        .map(|stack| stack["seconds"].as_f64().unwrap())
        .sum();
    println!("{what}: {:.1}% of the blame", 100.0 * blamed / found);
    assert!(blamed >= 0.9 * found, "{what}: {}", run.stderr);
    finding
}

#[test]
fn a_guard_that_is_held_across_an_await_is_named_as_the_cause() {
    needs_root!();
    for arguments in [
        &["rare", "mutex", "awaits"][..],
        &["rare", "rwlock", "awaits"],
        &["rare", "semaphore", "awaits"],
        &["slow-main"],
    ] {
        let finding = assert_found(arguments, "holder_awaits", "problems::refresh");
        assert!(finding.text("title").contains("across an await"));
        assert!(
            finding.0["evidence"]
                .to_string()
                .contains("src/tasks/problems.rs:")
        );
    }
}

/// The later runs fill the ring while lockd is stopped. The process that reads the pipe keeps the probes on.
#[test]
fn the_cause_stays_right_when_stacks_find_no_room() {
    needs_root!();
    let script =
        "{ echo 1ms; $0 $1 >&2; kill -STOP $PPID; $0 $1 >&2; $0 $1 >&2; kill -CONT $PPID; } |
        $0 throughput service lockd";
    let program = binary("lockd-bench-tasks");
    let arguments = ["-c", script, program.to_str().unwrap(), "slow-main"];
    let run = run(&[], "/bin/sh", &arguments);
    assert!(run.report.drops().contains(&"stack_not_sent".into()));
    let finding = Figures(run.report.0["findings"][0].clone());
    assert_eq!(finding.text("problem"), "holder_awaits", "{}", run.stderr);
    let waited = run.report.lock("accounts").seconds("wait_seconds");
    let explained = finding.seconds("seconds_lost");
    assert!(explained > 0.8 * waited, "{}", run.stderr);
}

#[test]
fn a_holder_that_computes_or_blocks_its_thread_is_told_from_it() {
    needs_root!();
    assert_found(
        &["rare", "mutex", "computes"],
        "long_hold",
        "problems::recompute",
    );
    assert_found(
        &["rare", "mutex", "blocks"],
        "holder_blocked",
        "problems::refresh",
    );
}

#[test]
fn a_healthy_service_is_clear() {
    needs_root!(mostly_asleep);
    let run = tasks(&["healthy"]);
    assert_eq!(run.report.0["verdict"], "clear", "{}", run.stderr);
    assert_eq!(run.report.lock("work").count("acquisitions"), 100);
}

#[test]
fn a_task_that_waits_for_ever_is_stuck_and_one_that_gives_up_is_a_timeout() {
    needs_root!(mostly_asleep);
    let run = tasks(&["stuck"]);
    assert_eq!(problems(&run.report), ["stuck_lock"], "{}", run.stderr);
    assert_eq!(run.report.lock("accounts").count("timeouts"), 1);
    let evidence = run.report.0["findings"][0]["evidence"].to_string();
    let [waits_at, taken_at] = ["waits_at", "taken_at"].map(|key| run.truth().count(key));
    assert!(
        evidence.contains(&format!("problems.rs:{waits_at})")),
        "{evidence}"
    );
    assert!(
        evidence.contains(&format!("problems.rs:{taken_at}.")),
        "{evidence}"
    );
}
