//! What real hosts bring: containers, replaced files, plug-ins, and selectors that are wrong.

use std::fs;
use std::process::Command;

use lockd_bench::cgroup::Cgroup;
use lockd_e2e::{
    Daemon, Figures, Namespace, Process, binary, compile, copy_program, eventually, needs_root, run,
};

use crate::assert_offcpu;

#[test]
fn a_target_in_its_own_namespaces_is_read_through_the_process() {
    needs_root!();
    let (directory, namespace) = (tempfile::tempdir().unwrap(), Namespace::new());
    let hidden = directory.path().join("hidden");
    fs::create_dir(&hidden).unwrap();
    // Outside, that path leads nowhere.
    let script =
        r#"mount -t tmpfs tmpfs "$0" && cp "$1" "$0/boxed" && shift && exec "$0/boxed" "$@""#;
    let boxed = |program, arguments: &[&str]| {
        namespace.start(
            Command::new("sh")
                .args(["-c", script])
                .arg(&hidden)
                .arg(program)
                .args(arguments),
        )
    };
    let mut rust = boxed(binary("subject"), &["obedient"]);
    let mut c = boxed(
        compile("futex_lock.c", &[], directory.path()),
        &["global", "sleeps", "on-request"],
    );
    rust.ask("nap 1");
    c.answer();

    let daemon = Daemon::selecting(&[
        "--pid",
        &rust.pid().to_string(),
        "--pid",
        &c.pid().to_string(),
    ]);
    let truth = Figures(rust.ask("nap 30"));
    c.ask("");
    let report = daemon.report();
    assert_offcpu(&report.lock("napping"), &truth, "");
    let lock = report.lock("table_lock");
    assert!(
        lock.text("service") == "boxed" && lock.seconds("holder_offcpu_seconds") > 0.5,
        "{lock:?}"
    );
    assert_eq!(
        report.health().count("attach_errors"),
        0,
        "{}",
        daemon.log()
    );
}

#[test]
fn lockd_says_why_it_cannot_use_another_namespaces_proc() {
    needs_root!();
    let output = Command::new("unshare")
        .args(["--pid", "--fork"])
        .arg(binary("lockd"))
        .args(["run", "--", "true"])
        .output()
        .unwrap();
    assert!(
        !output.status.success()
            && String::from_utf8_lossy(&output.stderr).contains("unshare --mount-proc"),
        "{output:?}"
    );
}

#[test]
fn old_and_new_processes_of_a_replaced_binary_are_both_watched() {
    needs_root!();
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("service");
    let deploy = || {
        let _ = fs::remove_file(&path);
        copy_program(binary("subject"), &path);
        let mut process = Process::start(Command::new(&path).arg("obedient"));
        process.ask("nap 1");
        process
    };
    let mut processes = vec![deploy(), deploy()];
    let daemon = Daemon::selecting(&["--exe".as_ref(), path.as_os_str()]);
    processes.push(deploy());
    eventually("all three are watched", || {
        (daemon.report().health().count("processes_watched") == 3).then_some(())
    });
    let before = daemon.report().lock("napping").count("acquisitions");
    processes
        .iter_mut()
        .for_each(|process| drop(process.ask("nap 5")));
    let report = daemon.report();
    assert_eq!(
        (
            report.lock("napping").text("service"),
            report.lock("napping").count("acquisitions") - before
        ),
        ("service", 15)
    );
}

#[test]
fn instrumented_code_that_is_opened_late_is_watched_before_and_after_the_daemon() {
    needs_root!();
    let (directory, namespace) = (tempfile::tempdir().unwrap(), Namespace::new());
    let program = compile("load_plugin.c", &[], directory.path());
    let mut hosts = [(); 2]
        .map(|()| namespace.start(Command::new(&program).arg(binary("examples/libplugin.so"))));
    hosts[0].ask("");
    let daemon = Daemon::inside(&namespace, &[]);
    hosts.iter_mut().for_each(|host| drop(host.ask("")));
    let lock = daemon.report().lock("plugin");
    assert_eq!(
        (lock.text("service"), lock.count("acquisitions")),
        ("load_plugin", 4)
    );
    assert!(
        lock.seconds("holder_offcpu_seconds") > 0.39 && lock.seconds("wasted_spin_seconds") > 0.0,
        "{lock:?}"
    );
}

#[test]
fn the_service_can_be_the_unit_or_the_container() {
    needs_root!();
    let id = "0123456789abcdef".repeat(4);
    for (source, suffix) in [
        ("unit", ".service".to_owned()),
        ("container", format!("-{id}.scope")),
    ] {
        let cgroup = Cgroup::new(&suffix);
        let mut subject = Process::start(Command::new(binary("subject")).arg("obedient"));
        cgroup.add(subject.pid());
        let daemon = Daemon::selecting(&[
            "--cgroup",
            cgroup.path.to_str().unwrap(),
            "--service-from",
            source,
        ]);
        subject.ask("nap 1");
        let expected = if source == "unit" {
            cgroup.path.file_name().unwrap().to_str().unwrap()
        } else {
            &id[..12]
        };
        assert_eq!(daemon.report().lock("napping").text("service"), expected);
    }
}

#[test]
fn each_bad_selector_gets_a_clear_message_and_the_daemon_goes_on() {
    needs_root!();
    let directory = tempfile::tempdir().unwrap();
    let file = |name: &str, content: &[u8]| {
        fs::write(directory.path().join(name), content).unwrap();
        directory.path().join(name).to_str().unwrap().to_owned()
    };
    let cases = [
        ("--pid", "4194304".to_owned(), "there is no such process"),
        ("--exe", "/no/such/program".to_owned(), "cannot open it"),
        ("--exe", file("script", b"#!/bin/sh\n"), "not an ELF file"),
        (
            "--exe",
            file("short", &fs::read(binary("subject")).unwrap()[..5000]),
            "truncated or damaged",
        ),
        (
            "--exe",
            file("old", b"\x7fELF\x01\x01\x01\0"),
            "32-bit program",
        ),
        (
            "--cgroup",
            "/no/such/cgroup".to_owned(),
            "there is no such cgroup",
        ),
    ];
    let mut subject = Process::start(Command::new(binary("subject")).arg("obedient"));
    let good = subject.pid().to_string();
    let selectors: Vec<&str> = cases
        .iter()
        .flat_map(|(flag, value, _)| [*flag, value])
        .chain(["--pid", &good])
        .collect();
    let daemon = Daemon::selecting(&selectors);
    subject.ask("nap 2");

    let (report, log) = (daemon.report(), daemon.log());
    assert_eq!(
        (
            report.lock("napping").count("acquisitions"),
            report.health().count("attach_errors")
        ),
        (2, 6)
    );
    for (flag, value, message) in &cases {
        assert!(
            log.lines()
                .any(|line| line.contains(&format!("{flag} {value}: ")) && line.contains(message)),
            "no {message} in\n{log}"
        );
    }
}

#[test]
fn workers_that_a_plain_program_forks_are_watched() {
    needs_root!();
    let directory = tempfile::tempdir().unwrap();
    let program = compile("futex_lock.c", &[], directory.path());
    let run = run(
        &[],
        "sh",
        &[
            "-c",
            r#""$0" global sleeps & "$0" global sleeps; wait"#,
            program.to_str().unwrap(),
        ],
    );
    let truth: f64 = run
        .stdout
        .lines()
        .map(|line| Figures(serde_json::from_str(line).unwrap()).seconds("waited"))
        .sum();
    lockd_e2e::assert_seconds_near(
        "two workers",
        run.report.lock("table_lock").seconds("wait_seconds"),
        (truth, truth),
        10.0,
    );
}
