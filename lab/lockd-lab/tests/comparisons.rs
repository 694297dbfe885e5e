//! The sweep and the primitives as a user runs them. No test judges a speed.

use std::fs;
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

const SWEEP: &str = "sweep --lock tas,mutex,tas --threads 2,1 --duration 10ms --rounds 2 --out .";

/// Runs the lab in a new folder.
fn lab(words: &str) -> (Output, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_lockd-lab"));
    command.args(words.split(' ')).current_dir(&folder);
    (command.output().unwrap(), folder)
}

#[test]
fn a_sweep_without_lockd_writes_everything_but_wasted_spin() {
    let (output, folder) = lab(&format!("{SWEEP} --no-lockd"));
    assert!(output.status.success(), "{output:?}");
    let read = |name: &str| fs::read_to_string(folder.path().join(name)).unwrap();

    let text = read("sweep.txt");
    assert_eq!(text.as_bytes(), output.stdout);
    assert_eq!(
        text.lines()
            .filter(|line| line.ends_with(" unknown"))
            .count(),
        4
    );
    assert!(text.contains("drop --no-lockd"), "{text}");

    let json: Value = serde_json::from_str(&read("sweep.json")).unwrap();
    let cells = json["cells"].as_array().unwrap();
    let name = |cell: &Value| format!("{} {}", cell["lock"].as_str().unwrap(), cell["threads"]);
    let names: Vec<_> = cells.iter().map(name).collect();
    assert_eq!(names, ["tas 1", "tas 2", "mutex 1", "mutex 2"]);
    for cell in cells {
        let median = |key: &str| cell[key]["median"].as_f64().unwrap();
        assert!(median("p999_wait_seconds") <= median("worst_wait_seconds"));
        assert_eq!(cell.get("wasted_spin_cpus"), Some(&Value::Null));
    }

    for plot in ["throughput", "tail-wait", "worst-wait", "fairness"] {
        assert!(read(&format!("{plot}.svg")).contains("mutex"), "{plot}");
    }
    assert!(read("wasted-spin.svg").contains("Unknown"));
}

#[test]
#[cfg(feature = "probes")]
fn a_lockd_that_was_asked_for_must_work() {
    for (lockd, advice) in [
        ("./absent", "cannot start ./absent"),
        ("false", "needs root"),
    ] {
        let (output, folder) = lab(&format!("{SWEEP} --lockd {lockd}"));
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(
            !output.status.success() && complaint.contains(advice),
            "{complaint}"
        );
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
    }
}

#[test]
#[cfg(feature = "probes")]
fn wasted_spin_comes_from_the_report_of_lockd() {
    let lockd = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/mock-lockd");
    let folder = tempfile::tempdir().unwrap();
    let output = Command::new(env!("CARGO_BIN_EXE_lockd-lab"))
        .args("sweep --lock tas --threads 2 --duration 10ms --rounds 1".split(' '))
        .args(["--json", "--lockd", lockd, "--out"])
        .arg(folder.path())
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    let json: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(json["cells"][0]["wasted_spin_cpus"], 1.0, "{json}");
}

#[test]
fn every_primitive_is_timed_alone_and_contended() {
    let (output, _) = lab("primitives --rounds 3 --duration 2ms --json");
    assert!(output.status.success(), "{output:?}");
    let json: Value = serde_json::from_slice(&output.stdout).unwrap();
    let costs = json["primitives"].as_array().unwrap();
    let names = [
        "swap",
        "bit-test-and-set",
        "fetch-and-add",
        "compare-and-swap",
    ];
    for (cost, name) in costs.iter().zip(names.iter().cycle()) {
        assert_eq!(cost["primitive"], *name);
        assert!(cost["nanoseconds"]["median"].as_f64().unwrap() > 0.0);
        assert_eq!(cost["success"].is_null(), *name != "compare-and-swap");
    }
    assert_eq!(costs[3]["success"]["median"], 1.0, "alone, none fails");
    let cpus = core_affinity::get_core_ids().unwrap().len();
    assert_eq!(costs.last().unwrap()["threads"], cpus);
}
