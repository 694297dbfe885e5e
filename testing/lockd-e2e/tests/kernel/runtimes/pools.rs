//! Pools and shared work that no rule names, in each language, beside healthy programs that look like them.

use std::fs;
use std::path::Path;

use lockd_e2e::{Figures, Run, assert_seconds_near, compile, needs_root, run, run_together};

use super::{Workload, go, java, source, versions};
use crate::native::share_of_blame;

const HELD: &str = "pool_held_across_call";

/// Runs the shapes side by side, each as a service of its name. One with no problem must be clear.
#[track_caller]
fn assert_shapes(workload: &Workload, shapes: &[(&str, Option<&str>)]) {
    let own = || workload.arguments.iter().map(String::as_str);
    let commands = shapes
        .iter()
        .map(|&(shape, _)| (shape, &*workload.program, own().chain([shape]).collect()));
    let run = run_together(&Vec::from_iter(commands));
    assert_eq!(
        run.report.0["blind_spots"].to_string(),
        "[]",
        "{}",
        run.stderr
    );
    assert_eq!(run.truths().count(), shapes.len(), "{}", run.stderr);
    for truth in run.truths() {
        let (shape, problem) = shapes
            .iter()
            .find(|known| known.0 == truth.text("shape"))
            .unwrap();
        assert_shape(&run, shape, *problem, truth.seconds("waited"));
    }
}

#[track_caller]
fn assert_shape(run: &Run, service: &str, problem: Option<&str>, waited: f64) {
    let findings = run.report.0["findings"].as_array().unwrap();
    let finding = findings.iter().find(|found| found["service"] == service);
    let found = finding.map(|found| found["problem"].as_str().unwrap());
    assert_eq!(found, problem, "{service}: {findings:#?}");
    let Some(finding) = finding else { return };
    let is_its = |lock: &Figures| {
        ["service", "lock", "kind"]
            .iter()
            .all(|key| lock.0[key] == finding[key])
    };
    let lock = run.report.locks().into_iter().find(is_its).unwrap();
    // Seconds of sampling leave an error that a minute would not.
    let error = 1.5 * lock.0["waiting_seconds_error"].as_f64().unwrap_or(0.0);
    assert_seconds_near(
        service,
        lock.seconds("waiting_seconds"),
        (waited - error, waited + error),
        10.0,
    );
    if problem == Some(HELD) {
        assert_eq!(lock.seconds("lent").round(), 2.0, "{lock:?}");
    }
    if problem != Some("pool_leak") {
        assert!(share_of_blame([lock.clone()], "linger") >= 0.8, "{lock:?}");
    }
}

#[test]
fn in_c() {
    needs_root!(mostly_asleep);
    let folder = tempfile::tempdir().unwrap();
    let workload = Workload {
        program: compile("pools/pools.c", &[], folder.path()),
        arguments: Vec::new(),
    };
    let shapes = [
        ("condition", Some(HELD)),
        ("semaphore", Some(HELD)),
        ("naps", Some(HELD)),
        ("leak", Some("pool_leak")),
        ("clients", None),
        ("ring", None),
        ("spaced", None),
    ];
    assert_shapes(&workload, &shapes);
}

#[test]
fn an_executor_whose_threads_start_in_lambdas_is_no_pool() {
    needs_root!(mostly_asleep);
    let folder = tempfile::tempdir().unwrap();
    let workload = Workload {
        program: compile("pools/lambdas.cpp", &[], folder.path()),
        arguments: Vec::new(),
    };
    assert_shapes(&workload, &[("hops", None), ("tasks", None)]);
}

#[test]
fn in_go() {
    needs_root!(mostly_asleep);
    let folder = tempfile::tempdir().unwrap();
    let shapes = [
        ("channel", Some(HELD)),
        ("select", Some(HELD)),
        ("condition", Some(HELD)),
        ("permits", Some(HELD)),
        ("leak", Some("pool_leak")),
        ("entry", Some("slow_work")),
        ("clients", None),
        ("ring", None),
        ("stages", None),
    ];
    for (_, workload) in go::builds_of("pools/pools.go", folder.path(), &["-ldflags=-s -w"], false)
    {
        assert_shapes(&workload, &shapes);
    }
}

/// `lockd run` names services after their executables, and a JVM's must stay beside its libraries.
#[track_caller]
fn assert_alone(workload: &Workload, shapes: &[(&str, Option<&str>)]) {
    let rules = tempfile::NamedTempFile::new().unwrap();
    fs::write(&rules, "built_in_rules = false").unwrap();
    // In turn: runtimes and daemons that all start at once starve lockd while the first waits pass.
    for &(shape, problem) in shapes {
        let run = run_with(rules.path(), workload, shape);
        let service = run.report.0["services"][0]["service"].as_str().unwrap();
        assert_shape(&run, service, problem, run.truth().seconds("waited"));
        let blind_spots = run.report.0["blind_spots"].to_string();
        assert_eq!(blind_spots, "[]", "{}", run.stderr);
    }
}

fn run_with(rules: &Path, workload: &Workload, shape: &str) -> Run {
    let own = workload.arguments.iter().map(String::as_str);
    let flags = ["--rules", rules.to_str().unwrap()];
    run(
        &flags,
        &workload.program,
        &Vec::from_iter(own.chain([shape])),
    )
}

#[test]
fn in_java() {
    needs_root!();
    let shapes = [
        ("queue", Some(HELD)),
        ("future", Some("slow_work")),
        ("clients", None),
    ];
    java::jvms_of("Pools", &[])
        .iter()
        .for_each(|jvm| assert_alone(jvm, &shapes));
}

fn pythons() -> impl Iterator<Item = Workload> {
    let workload = |program| Workload {
        program,
        arguments: vec!["-B".into(), source("pools/pools.py")],
    };
    versions("LOCKD_E2E_PYTHON", "/usr/bin/python3")
        .into_iter()
        .map(workload)
}

#[test]
fn in_python() {
    needs_root!();
    let shapes = [
        ("queue", Some(HELD)),
        ("semaphore", Some(HELD)),
        ("import", Some("slow_work")),
        ("clients", None),
    ];
    pythons().for_each(|python| assert_alone(&python, &shapes));
}

#[test]
fn a_rule_matches_a_runtimes_frames_and_inlined_ones() {
    needs_root!(mostly_asleep);
    let folder = tempfile::tempdir().unwrap();
    let rules = folder.path().join("rules.toml");
    let text = "[[rules]]\nfunction = ['main.enter', 'Pools.order', 'pools.order']\nidle = true\n\
                [[rules]]\nfunction = ['main.attend', 'Pools.attend', 'pools.attend', 'queue_up']\ndirect = true\npool = 'desk'\n";
    fs::write(&rules, text).unwrap();
    let in_c = Workload {
        program: compile("pools/pools.c", &[], folder.path()),
        arguments: Vec::new(),
    };
    let in_go = go::builds_of("pools/pools.go", folder.path(), &[], false)
        .into_iter()
        .next();
    let in_java = java::jvms_of("Pools", &[]).into_iter().next();
    let (Some((_, in_go)), Some(in_java), Some(in_python)) = (in_go, in_java, pythons().next())
    else {
        return println!("NOT RUN: this part of the matrix leaves out a runtime");
    };
    let command = |workload: &Workload, shape| {
        format!(
            "{} {} {shape} & ",
            workload.program.display(),
            workload.arguments.join(" ")
        )
    };
    let commands = [
        (&in_c, "ring"),
        (&in_go, "clients"),
        (&in_go, "channel"),
        (&in_java, "clients"),
        (&in_python, "clients"),
    ];
    let script =
        String::from_iter(commands.map(|(workload, shape)| command(workload, shape))) + "wait";
    let run = run(
        &["--rules", rules.to_str().unwrap()],
        "/bin/sh",
        &["-c", &script],
    );
    let mut pools = run.report.locks();
    pools.retain(|lock| lock.text("kind") == "pool");
    let names = Vec::from_iter(pools.iter().map(|lock| lock.text("lock")));
    assert_eq!(names, ["desk"; 4], "{}", run.stderr);
    assert!(!run.stderr.contains("matches no symbol"), "{}", run.stderr);
}

#[test]
fn initialisers_that_wait_for_each_other_are_a_deadlock() {
    needs_root!(mostly_asleep);
    let folder = tempfile::tempdir().unwrap();
    let Some(jvm) = java::jvms_of("Pools", &[]).into_iter().next() else {
        return println!("NOT RUN: this part of the matrix leaves out Java");
    };
    let program = compile("pools/initialisers.cpp", &[], folder.path());
    let (program, java) = (program.display(), jvm.program.display());
    let script = format!(
        "{program} once & {program} static & {java} {} classes & wait",
        jvm.arguments.join(" ")
    );
    let run = run(&[], "/bin/sh", &["-c", &script]);
    let deadlocks = run.report.0["deadlocks"].as_array().unwrap();
    for lock in [
        "call_once in",
        "static initialiser in",
        "class initialisation in",
    ] {
        let is_it = |threads: &Vec<serde_json::Value>| {
            threads.len() == 2
                && threads
                    .iter()
                    .all(|thread| thread["waits_for"].as_str().unwrap().starts_with(lock))
        };
        let mut cycles = deadlocks
            .iter()
            .map(|deadlock| deadlock["threads"].as_array().unwrap());
        assert!(cycles.any(is_it), "{lock}: {}", run.stderr);
    }
}
