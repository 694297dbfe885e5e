//! Programs with the release's recorder in them, under today's daemon.

use std::path::Path;
use std::process::Command;

use lockd_e2e::release::{self, Facts, assert_kept};
use lockd_e2e::{Daemon, Figures, Process, Run, assert_count_near, needs_root, run};

use super::compile;
use crate::counts::assert_family_followed;
use crate::stalls::assert_wasted;
use crate::{KINDS, assert_offcpu};

fn subject(arguments: &[&str]) -> Run {
    let run = run(&[], release::binary("subject"), arguments);
    assert!(run.status.success(), "{arguments:?}: {}", run.stderr);
    run
}

#[track_caller]
fn assert_same_count(run: &Run, key: &str) {
    assert_eq!(
        run.report.lock("subject").count(key),
        run.truth().count(key),
        "{key}"
    );
}

#[test]
fn counts_are_exact_across_fork_exec_and_exit() {
    needs_root!();
    for kind in KINDS {
        let run = subject(&["contended", kind]);
        assert_eq!(run.report.lock("subject").text("kind"), kind);
        assert_same_count(&run, "acquisitions");
        assert_same_count(&run, "contentions");
    }
    assert_same_count(&subject(&["short-threads"]), "acquisitions");
    assert_family_followed(&subject(&["family"]));
}

#[test]
fn holders_off_their_cpu_are_timed() {
    needs_root!();
    let run = subject(&["preempted", "tas"]);
    let (lock, truth) = (run.report.lock("subject"), run.truth());
    assert_same_count(&run, "acquisitions");
    assert_count_near(
        "preemptions",
        lock.count("holder_preemptions"),
        truth.count("held/switches"),
    );
    assert_offcpu(&lock, &truth, "held/");

    let run = subject(&["nested"]);
    for name in ["outer", "inner", "unwound"] {
        assert_offcpu(&run.report.lock(name), &run.truth(), &format!("{name}/"));
    }
}

#[test]
fn wasted_spin_is_timed() {
    needs_root!();
    assert_wasted(&subject(&["holder-away", "tas"]), "holder");
    assert_wasted(&subject(&["successor-away", "ticket"]), "successor");
}

#[test]
fn a_program_that_started_before_the_daemon_is_found() {
    needs_root!();
    let mut subject = Process::start(Command::new(release::binary("subject")).arg("obedient"));
    subject.ask("nap 2");
    let daemon = Daemon::selecting(&["--pid", &subject.pid().to_string()]);
    let truth = Figures(subject.ask("nap 30"));
    let lock = daemon.report().lock("napping");
    assert_eq!(lock.count("acquisitions"), 30);
    assert_offcpu(&lock, &truth, "");
}

#[test]
fn a_c_program_is_profiled_with_the_released_library_and_with_todays() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let program = compile("preempted", folder.path());
    let preload = format!("LD_PRELOAD={}", release::preload_library().display());
    for name in ["mutex", "custom"] {
        for run in [
            run(&[], "env", &[&preload, program.to_str().unwrap(), name]),
            run(&["--preload"], &program, &[name]),
        ] {
            let (lock, truth) = (run.report.lock(name), run.truth());
            assert_eq!(lock.count("acquisitions"), truth.count("acquisitions"));
            let [found, truth] = [lock, truth].map(|figures| figures.count("holder_preemptions"));
            assert_count_near("holder preemptions", found, truth);
        }
    }
}

#[test]
fn the_preload_library_keeps_its_symbols() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let today = folder.path().join("today.so");
    // lockd carries the library inside it, and puts it first in `LD_PRELOAD`.
    let copy = [
        "-c",
        r#"cp "${LD_PRELOAD%%:*}" "$0""#,
        today.to_str().unwrap(),
    ];
    assert!(run(&["--preload"], "sh", &copy).status.success());
    assert_kept(
        "symbols",
        &exports(&release::preload_library()),
        &exports(&today),
    );
}

fn exports(library: &Path) -> Facts {
    let flags = ["--dynamic", "--defined-only", "--just-symbols"];
    let output = Command::new("nm")
        .args(flags)
        .arg(library)
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8_lossy(&output.stdout)
        .lines()
        .map(Into::into)
        .collect()
}
