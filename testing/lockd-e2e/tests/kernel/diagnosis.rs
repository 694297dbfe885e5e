//! Each finding, and its cure.

use lockd_bench::cgroup::Cgroup;
use lockd_e2e::{Figures, Report, needs_root, subject};

pub fn problems(report: &Report) -> Vec<&str> {
    report.0["findings"]
        .as_array()
        .unwrap()
        .iter()
        .map(|finding| finding["problem"].as_str().unwrap())
        .collect()
}

#[track_caller]
fn assert_found_and_cured(problem: &str, ill: &Report, cured: &Report) {
    assert_eq!(
        problems(ill).first(),
        Some(&problem),
        "{:#}",
        ill.0["findings"]
    );
    let finding = Figures(ill.0["findings"][0].clone());
    assert!(
        finding.text("lock") == "subject"
            && finding.seconds("seconds_lost") > 0.1
            && !finding.text("cure").is_empty()
    );
    assert!(
        !problems(cured).contains(&problem),
        "after the cure: {:#}",
        cured.0["findings"]
    );
}

#[test]
fn each_staged_problem_is_found_first_and_goes_with_its_cure() {
    needs_root!();
    for problem in [
        "holder_preempted",
        "holder_blocked",
        "handoff_stalls",
        "contention",
        "writer_starved",
    ] {
        let [ill, cured] =
            ["ill", "cured"].map(|state| subject(&["problem", problem, state]).report);
        assert_found_and_cured(problem, &ill, &cured);
    }
}

#[test]
fn a_quota_is_found_and_goes_when_it_is_lifted() {
    needs_root!();
    let (limited, free) = (Cgroup::new(""), Cgroup::new(""));
    limited.limit(5_000, 100_000);
    let [ill, cured] = [&limited, &free]
        .map(|cgroup| subject(&["problem", cgroup.path.to_str().unwrap(), "ill"]).report);
    assert_found_and_cured("holder_throttled", &ill, &cured);
}

#[test]
fn a_healthy_program_has_nothing_to_fix() {
    needs_root!();
    let report = subject(&["problem", "healthy", "ill"]).report;
    assert!(report.lock("subject").count("acquisitions") > 100);
    assert!(problems(&report).is_empty(), "{:#}", report.0["findings"]);
}

/// No test can make a hypervisor steal, so lockd gets a `/proc/stat` of the test's own.
#[test]
fn stolen_time_is_told_of_once_it_is_enough_to_matter() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let program = lockd_e2e::compile("futex_lock.c", &[], folder.path());
    let script = r#"stat() { printf 'cpu %s 0 0 0 0 0 0 %s 0 0\nctxt 0\nbtime 0\nprocesses 0\n' "$1" "$2"; }
        stat 0 0 > before; stat 60 "$2" > after; mount --bind before /proc/stat
        "$0" run -- sh -c 'cat after > before; exec "$0" global burns' "$1""#;
    for (stolen, is_told) in [("40", true), ("5", false)] {
        let mut command = std::process::Command::new("unshare");
        command
            .current_dir(folder.path())
            .args(["--mount", "sh", "-c", script]);
        let output = command
            .args([&lockd_e2e::binary("lockd"), &program])
            .arg(stolen)
            .output()
            .unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(
            said.contains("table_lock") && said.contains("hypervisor") == is_told,
            "{said}"
        );
        assert_eq!(said.contains("stole 40%"), is_told);
    }
}
