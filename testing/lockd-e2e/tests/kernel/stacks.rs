//! Who is to blame, and where they were.

use std::fs;
use std::process::Command;

use lockd_e2e::{Figures, Report, binary, compile, needs_root, run, subject};
use serde_json::Value;

pub fn calls(stack: &Value, function: &str) -> bool {
    stack["frames"]
        .as_array()
        .unwrap()
        .iter()
        .any(|frame| frame["function"].as_str().unwrap().ends_with(function))
}

/// Of the waiting for the worst lock, the share on `side` whose stacks go through `function`.
fn share(report: &Report, side: &str, function: &str) -> f64 {
    let lock = &report.locks()[0];
    let stacks = lock.0[side].as_array().unwrap();
    let sum = |wanted: &dyn Fn(&Value) -> bool| {
        stacks
            .iter()
            .filter(|stack| wanted(stack))
            .map(|stack| stack["seconds"].as_f64().unwrap())
            .sum::<f64>()
    };
    let (all, waited) = (sum(&|_| true), lock.seconds("wait_seconds"));
    assert!(
        (all - waited).abs() < 1e-6 * waited,
        "the stacks add up to {all}, and the waits to {waited}"
    );
    sum(&|stack| calls(stack, function)) / all
}

#[track_caller]
fn assert_blame(what: &str, report: &Report, source: &str) {
    let (blame, waiting) = (
        share(report, "holder_stacks", "rare_slow"),
        share(report, "waiter_stacks", "frequent_fast"),
    );
    println!(
        "{what}: {blame:.3} of the blame on the slow holder, {waiting:.3} of the waiting in the fast one"
    );
    assert!(
        blame >= 0.8 && waiting >= 0.8,
        "{what}: {blame}, {waiting}: {:#}",
        report.locks()[0].0["holder_stacks"]
    );
    // The process has exited by now.
    let frames = report.0["locks"][0]["holder_stacks"][0]["frames"]
        .as_array()
        .unwrap();
    let slow = frames
        .iter()
        .find(|frame| frame["function"].as_str().unwrap().ends_with("rare_slow"))
        .unwrap();
    assert!(
        slow["file"].as_str().unwrap().ends_with(source) && slow["line"].as_u64() > Some(0),
        "{slow}"
    );
}

#[test]
fn a_rare_slow_holder_gets_the_blame() {
    needs_root!();
    let directory = tempfile::tempdir().unwrap();
    let program = compile("blame.c", &[], directory.path());
    for how in ["sleeps", "burns"] {
        assert_blame(
            &format!("Rust, {how}"),
            &subject(&["blame", how]).report,
            "problems.rs",
        );
        assert_blame(
            &format!("preload, {how}"),
            &run(&["--preload"], &program, &[how]).report,
            "blame.c",
        );
        assert_blame(
            &format!("futex view, {how}"),
            &run(&[], &program, &[how]).report,
            "blame.c",
        );
    }
}

#[test]
fn a_stall_shows_the_holder_what_replaced_it_and_who_spun() {
    needs_root!();
    let report = subject(&["problem", "holder_preempted", "ill"]).report;
    let stall = Figures(report.0["stalls"][0].clone());
    assert_eq!(
        (
            stall.text("lock"),
            stall.text("cause"),
            stall.text("holder/name")
        ),
        ("subject", "preempted", "subject")
    );
    assert_ne!(stall.count("replaced_by/tid"), stall.count("holder/tid"));
    assert!(calls(&stall.0, "burn"), "{stall:?}");
    assert!(
        stall.0["frames"]
            .as_array()
            .unwrap()
            .iter()
            .any(|frame| frame["inlined"] == true)
    );
    // On one CPU, the spins cannot overlap.
    let spun: f64 = stall.0["spins"]
        .as_array()
        .unwrap()
        .iter()
        .map(|spin| spin["seconds"].as_f64().unwrap())
        .sum();
    assert!(
        spun > 0.0
            && spun <= stall.seconds("seconds")
            && spun <= stall.seconds("waiting_caused_seconds") * 1.05,
        "{stall:?}"
    );
}

#[test]
fn a_stripped_program_is_named_from_its_debug_file() {
    needs_root!();
    let directory = tempfile::tempdir().unwrap();
    let program = compile(
        "blame.c",
        &["-Wl,--build-id=0xabcdef0123456789"],
        directory.path(),
    );
    // In a mount namespace of its own, so that the host's debug files are left alone.
    let script = r#"cd "$2" && mkdir -p upper/debug/.build-id/ab work &&
        objcopy --only-keep-debug --compress-debug-sections "$1" upper/debug/.build-id/ab/cdef0123456789.debug &&
        strip "$1" &&
        if [ -d /usr/lib/debug ]; then mount --bind upper/debug /usr/lib/debug
        else mount -t overlay -o lowerdir=/usr/lib,upperdir=upper,workdir=work overlay /usr/lib; fi &&
        exec "$0" run --json report.json -- "$1" sleeps"#;
    let output = Command::new("unshare")
        .args(["--mount", "sh", "-c", script])
        .arg(binary("lockd"))
        .arg(program)
        .arg(directory.path())
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    let report = Report(
        serde_json::from_slice(&fs::read(directory.path().join("report.json")).unwrap()).unwrap(),
    );
    assert_eq!(report.locks()[0].text("lock"), "cache_lock");
    assert_blame("stripped", &report, "blame.c");
}
