//! A kernel whose version says too little. `setarch` makes this one call itself 2.6.

use std::process::{Command, Output};

use lockd_e2e::{Figures, Report, binary, needs_root};

use crate::assert_offcpu;
use crate::stacks::calls;

fn lockd(arguments: &[&str]) -> Output {
    let mut command = Command::new("setarch");
    command
        .arg("--uname-2.6")
        .arg(binary("lockd"))
        .args(arguments);
    let output = command.env("LOCKD_LOG", "debug").output().unwrap();
    assert!(output.status.success(), "{output:?}");
    output
}

#[test]
fn doctor_goes_by_features_and_warns_of_the_missing_hook() {
    needs_root!();
    let output = lockd(&["doctor"]);
    let [said, log] = [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    assert!(said.contains("ok    kernel         Linux 2.6."), "{said}");
    let warning = said.lines().find(|line| line.starts_with("warn  sampling"));
    assert!(
        warning.is_some_and(|line| line.contains("d319f344561d")),
        "{said}"
    );
    assert!(
        log.contains("sched_switch") && !log.contains("hrtimer_expire_entry"),
        "{log}"
    );
}

#[test]
fn without_the_timer_hook_the_figures_are_whole_and_the_report_says_what_is_missing() {
    needs_root!();
    let (json, subject) = (tempfile::NamedTempFile::new().unwrap(), binary("subject"));
    let run = |scenario: &[&str]| {
        let flags = [
            "run",
            "--json",
            json.path().to_str().unwrap(),
            "--",
            subject.to_str().unwrap(),
        ];
        let output = lockd(&[&flags, scenario].concat());
        let report = Report(serde_json::from_slice(&std::fs::read(&json).unwrap()).unwrap());
        assert_eq!(report.drops(), [""; 0]);
        assert!(
            report.0["health"]["gaps"]
                .to_string()
                .contains("are not sampled")
        );
        (
            report,
            Figures(serde_json::from_slice(&output.stdout).unwrap()),
        )
    };
    let (report, truth) = run(&["sleeps"]);
    assert_offcpu(&report.lock("subject"), &truth, "");
    let (report, _) = run(&["blame", "sleeps"]);
    assert!(calls(
        &report.lock("subject").0["holder_stacks"][0],
        "rare_slow"
    ));
}
