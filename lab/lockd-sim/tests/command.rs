//! The model as a user runs it.

use std::process::Command;

use serde_json::Value;

const SIM: &str = env!("CARGO_BIN_EXE_lockd-sim");

#[test]
fn every_output_says_that_it_is_simulated() {
    let folder = tempfile::tempdir().unwrap();
    let words = "--lock mcs,tas --cpus 4,2,4 --bus-ns 70 --out".split(' ');
    let output = Command::new(SIM)
        .args(words)
        .arg(folder.path())
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    let read = |name| std::fs::read_to_string(folder.path().join(name)).unwrap();

    assert_eq!(read("coherence.txt").as_bytes(), output.stdout);
    assert!(read("coherence.txt").contains("Simulated bus transactions"));
    assert!(read("coherence.svg").contains("(simulated)"));
    let json: Value = serde_json::from_str(&read("coherence.json")).unwrap();
    assert_eq!(json["simulated"], true);
    assert_eq!(json["setup"]["bus_ns"], 70);
    let points = json["points"].as_array().unwrap().iter();
    let cpus: Vec<_> = points.map(|point| &point["cpus"]).collect();
    assert_eq!(cpus, [2, 4, 2, 4]);
}

#[test]
fn bad_flags_say_what_is_allowed() {
    for (flag, advice) in [
        ("--cpus=257", "1..=256"),
        ("--lock=mutex", "ticket-backoff"),
    ] {
        let output = Command::new(SIM).arg(flag).output().unwrap();
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(
            !output.status.success() && complaint.contains(advice),
            "{complaint}"
        );
    }
}
