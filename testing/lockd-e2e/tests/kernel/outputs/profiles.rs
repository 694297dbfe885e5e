//! The profile as Go's pprof reads it, and folded stacks, against the JSON's totals.

use std::fs;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use lockd_e2e::{Daemon, assert_seconds_near, binary, needs_root, run};

use super::{output, watched};
use crate::budget::{storm, waited};

/// The sum of the last field of each line.
fn folded_seconds(folded: &str) -> f64 {
    let weight = |line: &str| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap();
    folded.lines().map(weight).sum::<f64>() / 1e9
}

/// Each stack's weight is rounded to a nanosecond.
#[track_caller]
fn assert_same_time(found: f64, truth: f64) {
    assert!(
        truth > 0.0 && (found - truth).abs() < 1e-7,
        "{found} s, not {truth} s"
    );
}

#[test]
fn go_pprof_finds_the_totals_labels_and_functions_of_the_json() {
    needs_root!();
    let (daemon, _subject) = watched();
    let home = tempfile::tempdir().unwrap();
    let gate = daemon.report().lock("gate");
    let lost = gate
        .seconds("wait_seconds")
        .max(gate.seconds("spin_seconds"));
    for (query, stacks) in [("", "holder_stacks"), ("?side=waiters", "waiter_stacks")] {
        let pprof = |flags: &[&str]| {
            let mut go = Command::new("go");
            go.env("PPROF_TMPDIR", home.path()).args(["tool", "pprof"]);
            let url = format!("{}/debug/pprof/contention{query}", daemon.url);
            output(go.args(flags).arg(url))
        };
        let top = pprof(&[
            "-top",
            "-unit=ns",
            "-nodefraction=0",
            "-tagfocus=lock=^gate$",
        ]);
        let total = top.split_once("accounting for ").unwrap().1;
        let total: f64 = total.split_once("ns").unwrap().0.parse().unwrap();
        assert_same_time(total / 1e9, lost);

        let traces = pprof(&["-traces", "-tagfocus=lock=^gate$"]);
        let mut rest = traces.as_str();
        for label in ["kind:  mutex", "lock:  gate", "service:  subject"] {
            assert!(rest.contains(label), "{traces}");
        }
        for frame in gate.0[stacks][0]["frames"].as_array().unwrap() {
            let inlined = if frame["inlined"] == true {
                " (inline)"
            } else {
                ""
            };
            let line = format!(" {}{inlined}\n", frame["function"].as_str().unwrap());
            let found = rest.split_once(&line);
            rest = found.unwrap_or_else(|| panic!("{line}{traces}")).1;
        }

        let folded = daemon.get(&format!("/debug/folded{query}"));
        let of_gate = folded
            .split_inclusive('\n')
            .filter(|line| line.starts_with("subject;gate "));
        assert_same_time(folded_seconds(&of_gate.collect::<String>()), lost);
    }
}

#[test]
fn run_folds_the_stacks_of_either_side() {
    needs_root!();
    let file = tempfile::NamedTempFile::new().unwrap();
    let holders = ["--folded", file.path().to_str().unwrap()];
    let waiters = [holders[0], holders[1], "--waiters"];
    for (flags, stacks) in [(&holders[..], "holder_stacks"), (&waiters, "waiter_stacks")] {
        let script = r#"printf 'block\nrelease\n' | "$0" obedient"#;
        let run = run(
            flags,
            "sh",
            &["-c", script, binary("subject").to_str().unwrap()],
        );
        let lock = run.report.lock("gate");
        let folded = fs::read_to_string(file.path()).unwrap();
        let of_lock = folded
            .split_inclusive('\n')
            .filter(|line| line.starts_with("subject;gate "));
        let folded: String = of_lock.collect();
        assert_same_time(folded_seconds(&folded), lock.seconds("wait_seconds"));
        let frames = lock.0[stacks][0]["frames"].as_array().unwrap().iter().rev();
        let path: Vec<_> = frames
            .map(|frame| frame["function"].as_str().unwrap().replace(';', ","))
            .collect();
        assert!(
            folded.contains(&format!(";{} ", path.join(";"))),
            "{folded}"
        );
    }
}

#[test]
fn a_profile_of_some_seconds_has_their_waiting_alone() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let mut earlier = storm(folder.path(), "earlier", "2000");
    let mut steady = storm(folder.path(), "steady", "2000");
    let daemon =
        Daemon::selecting(&[&earlier, &steady].map(|program| format!("--pid={}", program.pid())));
    thread::sleep(Duration::from_millis(500));
    earlier.ask("calm");
    thread::sleep(Duration::from_millis(100));

    let (start, before) = (Instant::now(), waited(&mut steady));
    let mut go = Command::new("go");
    go.env("PPROF_TMPDIR", folder.path())
        .args(["tool", "pprof", "-seconds=3", "-raw"]);
    let raw = output(go.arg(format!("{}/debug/pprof/contention", daemon.url)));
    let truth = 3.0 * (waited(&mut steady) - before) / start.elapsed().as_secs_f64();
    assert!(
        raw.contains("contentions/count delay/nanoseconds") && !raw.contains("service:[earlier]"),
        "{raw}"
    );
    let samples = raw
        .split_once("Samples:")
        .unwrap()
        .1
        .split_once("Locations")
        .unwrap()
        .0;
    let delay = |line: &str| {
        line.split_once(':')?
            .0
            .split_whitespace()
            .nth(1)?
            .parse::<f64>()
            .ok()
    };
    assert_seconds_near(
        "the window",
        samples.lines().filter_map(delay).sum::<f64>() / 1e9,
        (truth, truth),
        10.0,
    );
}
