//! The lab as a user runs it.

use std::process::{Command, Output};

use lockd_lab::queue::{LOCKS, Lock};
use serde_json::Value;

fn lab(words: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_lockd-lab"));
    command.args(words.split(' ')).output().unwrap()
}

fn runs(words: &str) -> Vec<Value> {
    let output = lab(&format!("{words} --json"));
    assert!(output.status.success(), "{words}: {output:?}");
    let document: Value = serde_json::from_slice(&output.stdout).unwrap();
    document["runs"].as_array().unwrap().clone()
}

/// Lengthens the run until `seen` holds, since a busy machine may give a short one no CPU.
fn eventually(words: &str, seen: impl Fn(&Value) -> bool) -> Value {
    [20, 100, 500, 2_500, 10_000]
        .into_iter()
        .map(|millis| runs(&format!("{words} --duration {millis}ms")).remove(0))
        .find(seen)
        .unwrap_or_else(|| panic!("never seen: {words}"))
}

fn count(run: &Value, key: &str) -> u64 {
    run[key].as_u64().unwrap()
}

/// Every lock, but the priority lock only where the tests have the privilege.
fn locks() -> impl Iterator<Item = &'static Lock> {
    let privileged = lockd_sync::PriorityMutex::new(()).lock().is_ok();
    LOCKS
        .iter()
        .filter(move |lock| privileged || lock.kind != "priority")
}

#[test]
fn every_lock_keeps_the_queue_whole() {
    for lock in locks() {
        let words = format!("run --lock {} --threads 2 --read-share 0.5", lock.kind);
        let run = eventually(&words, |run| count(run, "operations") > 100);
        assert_eq!(run["lock"], lock.kind);
        assert!((1..count(&run, "operations")).contains(&count(&run, "reads")));
        assert_eq!(run["timeouts"], 0);
    }
}

#[test]
fn every_policy_runs() {
    for policy in ["pause", "backoff", "yield", "monitor"] {
        for lock in locks().filter(|lock| lock.policies) {
            let words = format!("run --lock {} --threads 2 --policy {policy}", lock.kind);
            let run = eventually(&words, |run| count(run, "operations") > 0);
            assert_eq!(run["lock"], lock.kind);
        }
    }
}

#[test]
fn waits_time_out_behind_a_long_hold() {
    for lock in locks().filter(|lock| lock.timeouts) {
        let words = format!(
            "run --lock {} --threads 2 --hold 1h --timeout 100us",
            lock.kind
        );
        let run = eventually(&words, |run| count(run, "timeouts") > 2);
        // The holder's, and at most one by the waiter as the run ends.
        assert!((1..=2).contains(&count(&run, "operations")), "{run}");
    }
}

#[test]
fn readers_share_a_reader_writer_lock() {
    for lock in ["spin_rw", "ticket_rw", "rwlock", "foreign_rw"] {
        // Nobody lets go before the end, so equal shares mean that both were inside together.
        let words = format!("run --lock {lock} --threads 2 --hold 1h --read-share 1");
        let run = eventually(&words, |run| {
            run["fairness"] == 1.0 && run["throughput"] != 0.0
        });
        assert_eq!(run["reads"], 2);
    }
}

#[test]
fn locks_run_in_the_order_given() {
    let runs = runs("run --lock mcs,tas,mutex --duration 10ms");
    let locks: Vec<_> = runs.iter().map(|run| &run["lock"]).collect();
    assert_eq!(locks, ["mcs", "tas", "mutex"]);
}

#[test]
fn a_collapsed_lock_ends_and_keeps_exact_books() {
    // Each thread gets the lock once at most: the first holds it until the run is over.
    let words = "run --lock ticket --threads 32 --hold 1h";
    let run = eventually(words, |run| count(run, "operations") > 16);
    assert!(count(&run, "operations") <= 32, "{run}");
    assert_eq!(run["fairness"], 1.0 / 32.0);
}

#[test]
fn every_list_passes_its_audit() {
    for list in ["coarse", "per-node", "cas", "dcas"] {
        let words = format!("list --list {list} --threads 8");
        let run = eventually(&words, |run| count(run, "operations") > 50_000);
        assert_eq!(run["list"], list);
    }
}

/// One thread in 128 runs the collector as it ends, so this takes several hundred.
#[test]
fn threads_that_end_with_garbage_pending_do_not_crash() {
    for _ in 0..20 {
        assert_eq!(
            runs("list --list dcas --threads 24 --duration 100ms").len(),
            1
        );
    }
}

#[test]
fn tables_have_a_row_a_run() {
    for (words, names) in [
        ("run --lock tas,mutex", &["lock", "tas", "mutex", "No"][..]),
        ("list", &["list", "coarse", "per-node", "cas", "dcas", "No"]),
    ] {
        let text = String::from_utf8(lab(&format!("{words} --duration 10ms")).stdout).unwrap();
        let first: Vec<_> = text
            .lines()
            .flat_map(|line| line.split(' ').next())
            .collect();
        assert_eq!(first, names);
    }
}
