//! When Go's probes go on and come off: brief commands, writers of a probed file, and Ctrl-Z.

use std::fs;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use lockd_e2e::{
    Daemon, Namespace, Process, Report, Run, assert_seconds_near, binary, copy_program, eventually,
    needs_root, output, run, target_dir,
};
use rustix::process::Signal;

use super::{rows, source, waiting};

fn build(folder: &Path) -> PathBuf {
    let program = folder.join("brief");
    let mut go = Command::new("/usr/bin/go");
    go.args(["build", "-buildmode=pie", "-o"]).arg(&program);
    go.env("GOCACHE", target_dir().join("tools/go-cache"));
    output(go.arg(source("go/brief.go")).env("CGO_ENABLED", "0"));
    program
}

fn dropped(report: &Report, reason: &str) -> u64 {
    report.health().count(&format!("dropped_events/{reason}"))
}

fn seen(report: &Report) -> f64 {
    waiting(&rows(report, "go_mutex", "main.ledger"))
}

fn is_blind(report: &Report) -> bool {
    let spots = report.0["blind_spots"].to_string();
    report.0["verdict"] != "clear" && spots.contains("were not recorded")
}

/// How many uprobes lockd has on, and how many leases.
fn held_by(lockd: u32) -> (usize, usize) {
    let descriptors = fs::read_dir(format!("/proc/{lockd}/fdinfo")).unwrap();
    let texts = (descriptors.flatten()).filter_map(|entry| fs::read_to_string(entry.path()).ok());
    let texts = Vec::from_iter(texts);
    // Before Linux 6.16 it also has a kprobe, on the scheduler.
    let programs = aya::programs::loaded_programs().flatten();
    let kprobes = programs.filter(|program| program.name().starts_with(b"finish_task"));
    let kprobes = Vec::from_iter(kprobes.map(|program| format!("prog_id:\t{}\n", program.id())));
    let is_uprobe = |text: &&String| {
        text.contains("link_type:\tperf") && !kprobes.iter().any(|id| text.contains(id))
    };
    (
        texts.iter().filter(is_uprobe).count(),
        texts.concat().matches(" LEASE ").count(),
    )
}

/// In how many bytes a process's code differs from its executable's.
fn breakpoints(pid: u32) -> usize {
    let maps = fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
    let mapping = maps.lines().find(|line| line.contains(" r-xp ")).unwrap();
    let words = mapping.split([' ', '-']);
    let numbers = Vec::from_iter(words.filter_map(|word| u64::from_str_radix(word, 16).ok()));
    let (start, end, offset) = (numbers[0], numbers[1], numbers[2]);
    let mut code = vec![0; (end - start) as usize];
    let memory = fs::File::open(format!("/proc/{pid}/mem")).unwrap();
    memory.read_exact_at(&mut code, start).unwrap();
    let file = fs::read(format!("/proc/{pid}/exe")).unwrap();
    let pairs = code.iter().zip(&file[offset as usize..]);
    pairs.filter(|(mapped, stored)| mapped != stored).count()
}

fn wait_until_stopped(process: &Process) {
    eventually("lockd is stopped", || {
        let status = fs::read_to_string(format!("/proc/{}/status", process.pid())).unwrap();
        status.contains("State:\tT").then_some(())
    });
}

/// As `truncate` does. A lease would make it fail.
fn open_for_writing(path: &Path) -> std::io::Result<fs::File> {
    let mut options = fs::File::options();
    options
        .write(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(path)
}

#[test]
fn commands_in_a_row_are_seen_once_lockd_knows_their_file_and_counted_until_then() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    let program = build(folder.path());
    let direct = run(&[], &program, &["4"]);
    let waited = (sum(&direct, "least", 0), sum(&direct, "most", 0));
    assert_seconds_near("its command", seen(&direct.report), waited, 1.0);
    assert_eq!(dropped(&direct.report, "go_probed_late"), 0);

    let program = program.display();

    let lone = run(&[], "/bin/sh", &["-c", &format!("{program} 0; exit")]);
    assert_eq!(dropped(&lone.report, "go_probed_late"), 1);
    let script = format!("for i in $(seq 6); do {program} 4; done");
    assert_seen_or_said_to_be_missed(&run(&[], "/bin/sh", &["-c", &script]));

    // The first takes long enough to be known on any host.
    let script = format!("{program} 300; for i in $(seq 100); do {program} 4; done");
    let many = run(&[], "/bin/sh", &["-c", &script]);
    let late = dropped(&many.report, "go_probed_late") as usize;
    assert!((1..90).contains(&late), "{late} late: {}", many.stderr);
    let waited = (sum(&many, "least", late), sum(&many, "most", 0));
    assert_seconds_near("those not late", seen(&many.report), waited, 1.0);
    assert_seen_or_said_to_be_missed(&many);
}

/// One end of the truth's range, over all commands but the first `skipped`.
fn sum(run: &Run, end: &str, skipped: usize) -> f64 {
    let truths = run.truths().skip(skipped);
    truths.map(|truth| truth.seconds(end)).sum()
}

/// Which of the two depends on how soon lockd learns the file. With no blind spot, it may miss a fifth
/// of one process's life, and 15% of the watch in briefer ones.
#[track_caller]
fn assert_seen_or_said_to_be_missed(run: &Run) {
    const WAITERS: f64 = 3.0;
    let missed = sum(run, "least", 0) - seen(&run.report);
    let longest = (run.truths()).fold(0.0, |longest, truth| truth.seconds("most").max(longest));
    let watched = run.report.0["uptime_seconds"].as_f64().unwrap();
    let is_told = is_blind(&run.report) || missed <= longest / 5.0 + 0.15 * WAITERS * watched;
    assert!(is_told, "{missed} s are missing: {}", run.stderr);
}

#[test]
fn a_daemon_counts_every_brief_command_and_is_blind_only_to_many() {
    needs_root!();
    let (folder, namespace) = (tempfile::tempdir().unwrap(), Namespace::new());
    let program = build(folder.path());
    let daemon = Daemon::inside(&namespace, &["--all", "--service-from", "program"]);
    let mut shell = namespace.start(&mut Command::new("/bin/sh"));
    // Until then, one command is a large part of all that it has watched.
    eventually("it has served for a while", || {
        (daemon.report().0["uptime_seconds"].as_f64() > Some(1.0)).then_some(())
    });
    let mut counted_after = |commands: u64, milliseconds: u64, in_all: u64| {
        for _ in 0..commands {
            shell.ask(&format!("{} {milliseconds}", program.display()));
        }
        shell.ask("/bin/echo {}");
        let report = daemon.report();
        assert_eq!(dropped(&report, "go_probed_late"), in_all);
        report
    };
    let report = counted_after(1, 4, 1);
    assert!(!is_blind(&report), "{}", report.0["blind_spots"]);
    let report = counted_after(40, 4, 41);
    assert!(is_blind(&report), "{}", report.0["blind_spots"]);
    assert!(report.0.to_string().contains("are those of brief."));
    // These end before all their threads have run.
    counted_after(200, 0, 241);
    open_for_writing(&program).unwrap();
}

/// The worst case: lockd cannot act, and the probed process itself runs what is copied over its file.
#[test]
fn a_go_program_has_no_lease_and_what_is_copied_over_it_gets_no_probes() {
    needs_root!(mostly_asleep);
    let folder = tempfile::tempdir().unwrap();
    let (program, spare) = (build(folder.path()), folder.path().join("spare"));
    copy_program(&program, &spare);
    let mut subject = Process::start(Command::new(&program).arg("obey"));
    subject.ask("");
    let pid = subject.pid();
    let daemon = Daemon::selecting(&["--pid", &pid.to_string()]);
    eventually("the probes are on", || {
        (breakpoints(pid) == 3 && held_by(daemon.process.pid()) == (3, 0)).then_some(())
    });
    daemon.process.signal(Signal::STOP);
    wait_until_stopped(&daemon.process);

    let (path, spare) = (program.display(), spare.display());
    subject.ask(&format!(
        "exec truncate -s 0 {path} && cp {spare} {path} && echo {{}} && exec {path} obey"
    ));
    subject.ask("");
    assert_eq!(breakpoints(pid), 0);
    assert_eq!(held_by(daemon.process.pid()), (3, 0));
}

#[test]
fn a_suspended_lockd_has_no_probes_or_leases_and_takes_them_up_again() {
    needs_root!(mostly_asleep);
    let folder = tempfile::tempdir().unwrap();
    let mut go = Process::start(Command::new(build(folder.path())).arg("obey"));
    let mut rust = Process::start(Command::new(binary("subject")).arg("obedient"));
    go.ask("");
    rust.ask("nap 1");
    // In a group of its own, since the kernel does not stop one that is orphaned.
    let json = folder.path().join("report.json");
    let mut command = Command::new(binary("lockd"));
    command.arg("record").arg("--json").arg(&json);
    command.args([&go, &rust].map(|process| format!("--pid={}", process.pid())));
    let mut lockd = Process::start(command.process_group(0));
    let pid = go.pid();
    let wait_for_probes = |lockd: &Process| {
        eventually("all probes are on", || {
            let (probes, leases) = held_by(lockd.pid());
            (breakpoints(pid) == 3 && probes >= 3 + 2 && leases == 1).then_some(())
        })
    };

    let mut waited = (0.0, 0.0);
    for signal in [Signal::TSTP, Signal::TTOU] {
        wait_for_probes(&lockd);
        lockd.signal(signal);
        wait_until_stopped(&lockd);
        assert_eq!((held_by(lockd.pid()), breakpoints(pid)), ((0, 0), 0));
        go.ask("");
        lockd.signal(Signal::CONT);
        wait_for_probes(&lockd);
        let truth = go.ask("");
        waited.0 += truth["least"].as_f64().unwrap();
        waited.1 += truth["most"].as_f64().unwrap();
    }
    lockd.signal(Signal::INT);
    assert!(lockd.finish().success());
    let report = Report(serde_json::from_slice(&fs::read(json).unwrap()).unwrap());
    assert_eq!(dropped(&report, "probes_suspended"), 4);
    assert!(is_blind(&report));
    assert_seconds_near("between the stops", seen(&report), waited, 1.0);
}
