use std::fs;
use std::path::Path;
use std::process::Command;

use lockd_e2e::{assert_seconds_near, needs_root, target_dir, write_program};

use super::{Expected, Workload, in_matrix, rows, source, versions, waiting};

/// Builds the workload with each version. Returns that, as the 19 of 1.19, too.
pub fn builds(folder: &Path, flags: &[&str], has_cgo: bool) -> Vec<(u32, Workload)> {
    builds_of("go/locks.go", folder, flags, has_cgo)
}

/// The same for another program.
pub fn builds_of(file: &str, folder: &Path, flags: &[&str], has_cgo: bool) -> Vec<(u32, Workload)> {
    let build = |(number, go): (usize, std::path::PathBuf)| {
        let program = folder.join(format!("locks-{number}"));
        let mut command = Command::new(&go);
        command
            .arg("build")
            .args(flags)
            .arg("-o")
            .arg(&program)
            .arg(source(file));
        command.args(has_cgo.then(|| source("go/cgo.go")));
        command
            .env("GOCACHE", target_dir().join("tools/go-cache"))
            .env("GOTOOLCHAIN", "local");
        let status = command
            .env("CGO_ENABLED", if has_cgo { "1" } else { "0" })
            .env("CC", "cc")
            .status();
        assert!(status.unwrap().success());
        let version =
            String::from_utf8(Command::new(go).arg("version").output().unwrap().stdout).unwrap();
        (
            version.split('.').nth(1).unwrap().parse().unwrap(),
            Workload {
                program,
                arguments: Vec::new(),
            },
        )
    };
    versions("LOCKD_E2E_GO", "/usr/bin/go")
        .into_iter()
        .enumerate()
        .map(build)
        .collect()
}

#[test]
fn a_rare_slow_holder_gets_the_blame_in_every_kind_of_build() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let (stripped, pie) = ("-ldflags=-s -w", "-buildmode=pie");
    let mut cases = vec![
        (vec![], false, "rwmutex", "blocks", "main.routes"),
        (vec![stripped], true, "mutex", "burns", "main.withLock"),
        (vec![pie], false, "mutex", "burns", "main.table"),
    ];
    cases.extend(in_matrix().then(|| {
        (
            vec![pie, stripped],
            true,
            "mutex",
            "blocks",
            "main.withLock",
        )
    }));
    for (flags, has_cgo, lock, how, name) in cases {
        for (_, workload) in builds(folder.path(), &flags, has_cgo) {
            let run = workload.run(&[lock, how]);
            let (kind, waited) = (&format!("go_{lock}"), run.truth().seconds("waited"));
            let slow = ("main.rareSlow", "go/locks.go");
            Expected {
                kind,
                name,
                slow,
                sleeps: how != "burns",
                waited,
                percent: 5.0,
            }
            .assert_in(&run);
            let frames = run.report.lock(name).0["holder_stacks"][0]["frames"].clone();
            let mut frames = frames.as_array().unwrap().iter();
            assert!(
                frames.any(|frame| frame["function"] == "main.rebuild" && frame["inlined"] == true)
            );
        }
    }
}

#[test]
fn a_parked_holder_agrees_with_gos_own_profile_and_its_twin_is_clear() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    for (minor, workload) in builds(folder.path(), &[], false) {
        let run = workload.run(&["mutex", "sleeps"]);
        let (truth, slow) = (run.truth(), ("main.rareSlowSleeper", "go/locks.go"));
        let waited = truth.seconds("waited");
        let (found, share) = Expected {
            kind: "go_mutex",
            name: "main.table",
            slow,
            sleeps: true,
            waited,
            percent: 5.0,
        }
        .assert_in(&run);
        assert!(
            (share - truth.seconds("profiled_share")).abs() < 0.05,
            "{truth:?}"
        );
        // Before, the profile counted one waiter however many there were.
        if minor >= 22 {
            let profiled = truth.seconds("profiled");
            assert_seconds_near("Go's profile", found, (profiled, profiled), 5.0);
        }
        workload.assert_healthy();
    }
}

#[test]
fn a_saturated_mutex_has_no_long_holds() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let Some((_, workload)) = builds(folder.path(), &[], false).pop() else {
        return;
    };
    let run = workload.run(&["saturated"]);
    let problems = crate::diagnosis::problems(&run.report);
    assert!(
        ["contention", "handoff_stalls"].contains(&problems[0]),
        "{}",
        run.stderr
    );
    assert!(!problems.contains(&"long_hold"), "{}", run.stderr);
    let (found, waited) = (
        waiting(&rows(&run.report, "go_mutex", "main.table")),
        run.truth().seconds("waited"),
    );
    assert_seconds_near("saturated", found, (waited, waited), 25.0);
}

#[test]
fn a_version_that_has_not_been_run_is_named() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let Some((minor, workload)) = builds(folder.path(), &[], false).pop() else {
        return;
    };
    let mut bytes = fs::read(&workload.program).unwrap();
    let info = memchr::memmem::find(&bytes, b"\xff Go buildinf:\x08").unwrap();
    assert_eq!(bytes[info + 33..][..6], *format!("go1.{minor}").as_bytes());
    bytes[info + 37..][..2].copy_from_slice(b"99");
    let program = folder.path().join("future");
    write_program(&program, bytes);
    let run = Workload {
        program,
        ..workload
    }
    .run(&["healthy"]);
    assert_eq!(run.report.0["verdict"], "incomplete");
    assert!(
        run.report.0["blind_spots"].to_string().contains("go1.99"),
        "{}",
        run.stderr
    );
}
