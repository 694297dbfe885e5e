//! The keys of the JSON report, and their types.

use std::fs;
use std::path::Path;
use std::process::Command;

use lockd_e2e::release::{Facts, LATEST, RELEASES, assert_pinned};
use lockd_e2e::{Daemon, Namespace, compile, eventually, needs_root, output};
use serde_json::Value;

use super::play;

#[test]
fn json_keys_and_their_types_are_kept() {
    needs_root!();
    let report = full_report();
    if LATEST.is_being_pinned() {
        save(report.clone());
    }
    let mut facts = Facts::from([format!("version is {}", report["version"])]);
    describe("", &report, &mut facts);
    assert_pinned("json.txt", &facts);

    // A key must not have its old type for one lock and a new one for another.
    let released = RELEASES.map(|release| release.read("json.txt")).concat();
    for fact in &facts {
        let path = format!("{} is ", fact.split_once(" is ").unwrap().0);
        let is_old = released.lines().any(|line| line.starts_with(&path));
        assert!(
            !is_old || released.lines().any(|line| line == fact),
            "{fact}"
        );
    }
}

/// A report in which no list is empty, with locks of the full view and of the futex view.
fn full_report() -> Value {
    let (namespace, folder) = (Namespace::new(), tempfile::tempdir().unwrap());
    let subject = LATEST.subject();
    let plain = LATEST.compile("futex_lock", folder.path());
    let unknown = compile("shared_turns.c", &[], folder.path());
    // For a hint about the symbols of a lock that has a finding.
    let stripped = folder.path().join("stripped");
    output(Command::new("strip").arg(&plain).arg("-o").arg(&stripped));
    // The last brings a note.
    let exes = [
        subject,
        &plain,
        &unknown,
        &stripped,
        Path::new("/no/such/program"),
    ];
    let exes = exes.map(|path| format!("--exe={}", path.display()));
    let flags = Vec::from_iter(exes.iter().map(String::as_str).chain(["--cpu-budget=100%"]));
    let daemon = Daemon::inside(&namespace, &flags);
    // They mostly sleep. The first has a lock that lockd does not know.
    let beside = [
        namespace.start(&mut Command::new(unknown)),
        namespace.start(Command::new(stripped).args(["global", "sleeps"])),
    ];
    let mut deadlocked = namespace.start(Command::new(subject).args(["deadlock", "2"]));
    deadlocked.answer();
    deadlocked.ask("");
    play(&namespace, &plain, &["global", "sleeps"]);
    for mut process in beside {
        assert!(process.finish().success());
    }
    eventually(
        "a deadlock, a stall and an unknown wait are reported in full",
        || {
            play(&namespace, subject, &["problem", "holder_preempted", "ill"]);
            let report = daemon.report().0;
            let has_stall = report["stalls"].as_array()?.iter().any(is_full_stall);
            let parts = [
                "/deadlocks/0/threads/0/frames/0",
                "/other_waits/0/waker/0",
                "/hints/0",
                "/blind_spots/0/service",
            ];
            (has_stall && parts.iter().all(|part| report.pointer(part).is_some())).then_some(report)
        },
    )
}

fn is_full_stall(stall: &Value) -> bool {
    ["/spins/0", "/frames/0", "/replaced_by/name"]
        .iter()
        .all(|part| stall.pointer(part).is_some())
}

/// A null says nothing: which figures are null depends on the run.
fn describe(path: &str, value: &Value, facts: &mut Facts) {
    let kind = match value {
        Value::Null => return,
        Value::Bool(_) => "a boolean".into(),
        Value::Number(number) if number.is_f64() => "a float".into(),
        Value::Number(_) => "an integer".into(),
        Value::String(_) => "a string".into(),
        Value::Array(items) => {
            for item in items {
                describe(&format!("{path}[]"), item, facts);
            }
            // A bucket is known by its position alone.
            if path.ends_with(".buckets") {
                format!("an array of {}", items.len())
            } else {
                "an array".to_owned()
            }
        }
        Value::Object(fields) => {
            for (key, field) in fields {
                describe(&format!("{path}.{key}"), field, facts);
            }
            if path.is_empty() {
                return;
            }
            "an object".into()
        }
    };
    facts.insert(format!("{path} is {kind}"));
}

/// Keeps the report for `lockd report` to read, shortened, and without this checkout's path.
fn save(mut report: Value) {
    let stalls = report["stalls"].as_array_mut().unwrap();
    stalls.retain(is_full_stall);
    stalls.truncate(1);
    for lock in report["locks"].as_array_mut().unwrap() {
        for side in ["holder_stacks", "waiter_stacks"] {
            lock[side].as_array_mut().unwrap().truncate(1);
        }
    }
    let text = format!("{report}\n").replace(LATEST.source().to_str().unwrap(), "/lockd");
    fs::write(LATEST.data("report.json"), text).unwrap();
}
