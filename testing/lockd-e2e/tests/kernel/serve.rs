//! The daemon: what it finds, when it finds it, and what it serves.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use lockd_bench::cgroup::Cgroup;
use lockd_e2e::{
    Daemon, Figures, Namespace, Process, binary, build, copy_program, eventually, needs_root,
    target_dir, tool,
};
use rustix::process::Signal;

use crate::assert_offcpu;

fn obedient(program: impl AsRef<Path>) -> Command {
    let mut command = Command::new(program.as_ref());
    command.arg("obedient");
    command
}

/// A subject that has taken its first locks.
fn running() -> Process {
    let mut subject = Process::start(&mut obedient(binary("subject")));
    subject.ask("nap 2");
    subject
}

fn watch(process: &Process) -> Daemon {
    Daemon::selecting(&["--pid", &process.pid().to_string()])
}

#[test]
fn a_late_daemon_and_a_restarted_one_pick_up_running_threads() {
    needs_root!();
    let mut subject = running();
    for _ in 0..2 {
        let mut daemon = watch(&subject);
        let truth = Figures(subject.ask("nap 30"));
        let lock = daemon.report().lock("napping");
        assert_eq!(lock.count("acquisitions"), 30);
        assert_offcpu(&lock, &truth, "");
        // With its probes on, and a thread in the slow path.
        subject.ask("block");
        daemon.process.signal(Signal::KILL);
        daemon.process.finish();
        subject.ask("go on");
    }
    assert!(subject.finish().success());
    assert_eq!(subject.answer()["naps"], 62);
}

#[test]
fn a_sleep_that_began_before_the_daemon_is_not_spin() {
    needs_root!();
    let mut subject = running();
    subject.ask("block");
    let daemon = watch(&subject);
    std::thread::sleep(std::time::Duration::from_millis(500));
    subject.ask("go on");
    let gate = daemon.report().lock("gate");
    assert_eq!(gate.count("contentions"), 1);
    assert!(
        gate.seconds("wait_seconds") > 0.5 && gate.seconds("spin_seconds") < 0.1,
        "{gate:?}"
    );
}

#[test]
fn without_selectors_it_finds_stripped_programs_started_before_and_after_it() {
    needs_root!();
    build(&[
        "--profile",
        "stripped",
        "-p",
        "lockd-e2e",
        "--bin",
        "subject",
    ]);
    let directory = tempfile::tempdir().unwrap();
    let [early, late] = ["early", "late"].map(|name| directory.path().join(name));
    for copy in [&early, &late] {
        assert!(
            Command::new("strip")
                .arg("-o")
                .arg(copy)
                .arg(target_dir().join("stripped/subject"))
                .status()
                .unwrap()
                .success()
        );
    }
    let namespace = Namespace::new();
    let mut outside = running();
    let mut early = namespace.start(&mut obedient(early));
    early.ask("nap 1");
    let daemon = Daemon::inside(&namespace, &[]);
    let mut late = namespace.start(&mut obedient(late));
    outside.ask("nap 1");

    for (service, process) in [("early", &mut early), ("late", &mut late)] {
        let truth = Figures(process.ask("nap 20"));
        let lock = daemon
            .report()
            .locks()
            .into_iter()
            .find(|lock| lock.text("service") == service)
            .unwrap();
        assert_eq!(lock.count("acquisitions"), 20);
        assert_offcpu(&lock, &truth, "");
    }
    let report = daemon.report();
    assert_eq!(
        (
            report.locks().len(),
            report.health().count("processes_watched"),
            report.health().count("attach_errors")
        ),
        (2, 2, 0)
    );
    assert!(
        daemon.log().contains("lockd_ebpf"),
        "the kernel programs said nothing:\n{}",
        daemon.log()
    );

    // The uprobes need the notes too.
    let truth = Figures(
        namespace
            .start(Command::new(directory.path().join("late")).args(["holder-away", "ticket"]))
            .answer(),
    );
    assert!(
        daemon
            .report()
            .lock("subject")
            .seconds("wasted_spin_seconds")
            > 0.9 * truth.seconds("wasted")
    );
}

#[test]
fn selectors_choose_only_what_they_name_and_counts_outlive_processes() {
    needs_root!();
    let (directory, cgroup) = (tempfile::tempdir().unwrap(), Cgroup::new(""));
    let chosen = directory.path().join("chosen");
    copy_program(binary("subject"), &chosen);
    let daemon = Daemon::selecting(&[
        "--exe".as_ref(),
        chosen.as_os_str(),
        "--cgroup".as_ref(),
        cgroup.path.as_os_str(),
    ]);
    let (mut ignored, mut moved) = (running(), running());
    cgroup.add(moved.pid());
    eventually("the moved process is watched", || {
        daemon.report().find("napping")
    });
    ignored.ask("nap 1");
    moved.ask("nap 3");
    for _ in 0..5 {
        assert!(
            Command::new(&chosen)
                .args(["count", "10"])
                .output()
                .unwrap()
                .status
                .success()
        );
    }
    assert!(moved.finish().success());

    let report = daemon.report();
    assert_eq!(
        (
            report.lock("subject").text("service"),
            report.lock("subject").count("acquisitions")
        ),
        ("chosen", 50)
    );
    // It takes the lock once more as it exits.
    assert_eq!(report.lock("napping").count("acquisitions"), 4);
    for map in ["processes", "threads", "locks"] {
        eventually("the maps are empty", || {
            (daemon
                .report()
                .health()
                .count(&format!("maps/{map}/entries"))
                == 0)
                .then_some(())
        });
    }
}

#[test]
fn a_live_scrape_passes_promtool_and_sigterm_ends_it_cleanly() {
    needs_root!();
    let mut subject = running();
    let mut daemon = watch(&subject);
    subject.ask("nap 5");
    assert_eq!(daemon.get("/healthz"), "ok\n");
    let metrics = daemon.get("/metrics");
    let labels = r#"service="subject",lock="napping",kind="mutex""#;
    for line in [
        format!("lockd_acquisitions_total{{{labels}}} 5"),
        format!("lockd_hold_seconds_bucket{{{labels},le=\"0.003\"}} 0"),
        format!("lockd_hold_seconds_count{{{labels}}} 5"),
        format!("lockd_wasted_spin_seconds_total{{{labels},cause=\"successor\"}} 0"),
        "lockd_processes_watched 1".to_owned(),
    ] {
        assert!(
            metrics.lines().any(|found| found == line),
            "no {line} in\n{metrics}"
        );
    }
    let mut promtool = Command::new(tool("promtool"))
        .args(["check", "metrics"])
        .stdin(Stdio::piped())
        .spawn()
        .expect("`cargo xtask test` installs promtool");
    promtool
        .stdin
        .take()
        .unwrap()
        .write_all(metrics.as_bytes())
        .unwrap();
    assert!(promtool.wait().unwrap().success());

    daemon.process.signal(Signal::TERM);
    assert!(daemon.process.finish().success());
    subject.ask("nap 1");
}

/// A uprobe left on the inode would put a breakpoint into whatever is written there next.
#[test]
fn a_program_rewritten_in_place_is_not_harmed() {
    needs_root!();
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("program");
    copy_program(binary("subject"), &path);
    let daemon = Daemon::selecting(&["--exe".as_ref(), path.as_os_str()]);
    let links = || {
        let descriptors = fs::read_dir(format!("/proc/{}/fdinfo", daemon.process.pid())).unwrap();
        descriptors
            .flatten()
            .filter_map(|entry| fs::read_to_string(entry.path()).ok())
            .filter(|info| info.contains("link_type:"))
            .count()
    };
    let tracepoints = links();
    let mut subject = Process::start(&mut obedient(&path));
    subject.ask("nap 1");
    eventually("the probes are on", || {
        (links() > tracepoints).then_some(())
    });
    subject.finish();
    let _writer = fs::File::options().write(true).open(&path).unwrap();
    assert_eq!(links(), tracepoints);
}
