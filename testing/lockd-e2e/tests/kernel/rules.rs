//! Locks that a user teaches lockd about.

use std::fs;
use std::process::Command;

use lockd_e2e::{
    Namespace, Report, assert_seconds_near, binary, compile, eventually, needs_root, run,
};

use crate::config::Configured;
use crate::diagnosis::problems;
use crate::native::share_of_blame;

#[test]
fn the_printed_rule_turns_a_wait_into_a_finding_even_without_symbols() {
    needs_root!();
    for flags in [&[][..], &["-s"]] {
        let folder = tempfile::tempdir().unwrap();
        let (program, file) = (
            compile("pool.c", flags, folder.path()),
            folder.path().join("rules.toml"),
        );
        let before = run(&[], &program, &["2"]);
        assert_eq!(
            before.report.0["verdict"], "incomplete",
            "{}",
            before.stderr
        );
        assert_eq!(
            before.stderr.contains("DEBUGINFOD_URLS"),
            !flags.is_empty(),
            "{}",
            before.stderr
        );
        let printed = before
            .stderr
            .lines()
            .skip_while(|line| !line.contains("[[rules]]"));
        fs::write(
            &file,
            Vec::from_iter(printed.take_while(|line| line.starts_with(' '))).join("\n"),
        )
        .unwrap();

        let after = run(&["--rules", file.to_str().unwrap()], &program, &["2"]);
        assert_eq!(
            problems(&after.report)[0],
            "holder_blocked",
            "{}",
            after.stderr
        );
        let (lock, waited) = (
            after.report.locks().remove(0),
            after.truth().seconds("waited"),
        );
        assert!(
            lock.text("kind") == "rule" && after.report.0["blind_spots"][0].is_null(),
            "{}",
            after.stderr
        );
        assert_seconds_near(
            "the pool",
            lock.seconds("wait_seconds"),
            (waited, waited),
            5.0,
        );
        assert!(
            !flags.is_empty() || share_of_blame([lock], "rare_slow") >= 0.9,
            "{}",
            after.stderr
        );
    }
}

#[test]
fn rules_reload_and_a_bad_or_idle_one_does_no_harm() {
    needs_root!();
    let (folder, namespace) = (tempfile::tempdir().unwrap(), Namespace::new());
    let program = compile("pool.c", &[], folder.path());
    let targets = format!("targets.exes = [{program:?}]\n");
    let configured = Configured::start(&namespace, &targets);
    let _pool = namespace.start(Command::new(&program).arg("600"));
    let until = |what, holds: &dyn Fn(&Report) -> bool| {
        eventually(what, || Some(configured.daemon.report()).filter(holds))
    };
    until("the wait is unexplained", &|report| {
        report.0["verdict"] == "incomplete" && report.0["other_waits"][0]["resembles_lock"] == true
    });

    let rule = format!("{targets}[[rules]]\nfunction = 'borrow_*'\n");
    configured.reload(&format!(
        "{rule}idle = true\n[[rules]]\nfunction = 'borow'\nlock = 'typo'"
    ));
    let report = until("it is idle", &|report| report.0["verdict"] == "clear");
    assert!(
        report.health().0["gaps"]
            .to_string()
            .contains("borow matches no symbol"),
        "{}",
        report.0["health"]
    );

    configured.reload(&format!(
        "{rule}lock = 'pool'\ncure = 'Open more connections.'"
    ));
    let report = until("it is a lock", &|report| {
        report.0["findings"][0]["lock"] == "pool"
    });
    assert_eq!(report.0["findings"][0]["cure"], "Open more connections.");
    assert!(
        !report.health().0["gaps"]
            .to_string()
            .contains("matches no symbol")
    );

    let log = configured.reload(&format!("{rule}lock = 7"));
    assert!(
        log.contains("line 4: rules[0].lock") && log.contains("keeping the old"),
        "{log}"
    );
    let waits = |report: &Report| report.lock("pool").count("contentions");
    let before = waits(&configured.daemon.report());
    until("the old rule goes on counting", &|report| {
        waits(report) > before + 20
    });
    assert!(configured.daemon.get("/metrics").contains(r#"kind="rule""#));
}

#[test]
fn run_refuses_a_bad_rule_before_it_starts_the_command() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("rules"), "\n[[rules]]\nfunction = 'f'").unwrap();
    let mut lockd = Command::new(binary("lockd"));
    let output = lockd
        .current_dir(&folder)
        .args(["run", "--rules", "rules", "touch", "ran"])
        .output()
        .unwrap();
    assert!(
        String::from_utf8_lossy(&output.stderr).contains("rules: line 2"),
        "{output:?}"
    );
    assert!(!output.status.success() && !folder.path().join("ran").exists());
}
