//! Threads that a signal, a debugger or a freezer keeps from running have not forgotten to unlock.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use lockd_bench::cgroup::Cgroup;
use lockd_e2e::{Daemon, Figures, Process, Report, binary, copy_program, eventually, needs_root};
use rustix::process::Signal;

use crate::diagnosis::problems;

const STUCK_AFTER_SECONDS: f64 = 2.0;

fn daemon_for(pids: &[u32], folder: &Path) -> Daemon {
    let config = folder.join("lockd.toml");
    let setting = format!("thresholds.stuck_after = '{STUCK_AFTER_SECONDS}s'");
    fs::write(&config, setting).unwrap();
    let mut flags = Vec::from_iter(pids.iter().map(|pid| format!("--pid={pid}")));
    flags.push(format!("--config={}", config.display()));
    Daemon::selecting(&flags)
}

/// It is undone when this is dropped, since a process that version 1 has frozen cannot be killed.
enum Suspended {
    Stopped(u32),
    Traced(Vec<i32>),
    Frozen { file: PathBuf, thaw: &'static str },
}

impl Suspended {
    fn by_signal(process: &Process) -> Self {
        process.signal(Signal::STOP);
        Self::Stopped(process.pid())
    }

    /// As gdb does.
    fn by_tracer(process: &Process) -> Self {
        let tasks = fs::read_dir(format!("/proc/{}/task", process.pid())).unwrap();
        let stop = |task: fs::DirEntry| {
            let tid: i32 = task.file_name().to_str().unwrap().parse().unwrap();
            // SAFETY: no call is given memory.
            unsafe {
                assert_eq!(libc::ptrace(libc::PTRACE_SEIZE, tid, 0, 0), 0);
                assert_eq!(libc::ptrace(libc::PTRACE_INTERRUPT, tid, 0, 0), 0);
                assert_eq!(libc::waitpid(tid, std::ptr::null_mut(), libc::__WALL), tid);
            }
            tid
        };
        Self::Traced(tasks.flatten().map(stop).collect())
    }

    fn by_freezer(process: &Process, cgroup: &Cgroup) -> Self {
        cgroup.add(process.pid());
        let (file, freeze, thaw) = match cgroup.path.join("freezer.state") {
            file if file.exists() => (file, "FROZEN", "THAWED"),
            _ => (cgroup.path.join("cgroup.freeze"), "1", "0"),
        };
        fs::write(&file, freeze).unwrap();
        Self::Frozen { file, thaw }
    }
}

impl Drop for Suspended {
    fn drop(&mut self) {
        match self {
            // SAFETY: no call is given memory.
            Self::Stopped(pid) => _ = unsafe { libc::kill(*pid as i32, libc::SIGCONT) },
            Self::Traced(tids) => {
                for &mut tid in tids {
                    // SAFETY: as above.
                    unsafe { libc::ptrace(libc::PTRACE_DETACH, tid, 0, 0) };
                }
            }
            Self::Frozen { file, thaw } => _ = fs::write(file, thaw),
        }
    }
}

/// The services that have a finding of a stuck lock.
fn stuck(report: &Report) -> Vec<&str> {
    let findings = report.0["findings"].as_array().unwrap().iter();
    let stuck = findings.filter(|finding| finding["problem"] == "stuck_lock");
    Vec::from_iter(stuck.map(|finding| finding["service"].as_str().unwrap()))
}

/// Each program hangs in earnest, so that it shows when its time counts.
#[test]
fn a_lock_is_stuck_only_for_as_long_as_its_process_could_run() {
    needs_root!(mostly_asleep);
    let folder = tempfile::tempdir().unwrap();
    let version_2 = Cgroup::unused_in_version_2();
    let version_1 = Path::new("/sys/fs/cgroup/freezer").join(version_2.file_name().unwrap());
    let mut cgroups = vec![Cgroup::at(version_2)];
    cgroups.extend((version_1.parent().unwrap().exists()).then(|| Cgroup::at(version_1)));
    let start = |name: &str, scenario| {
        let program = folder.path().join(name);
        copy_program(binary("subject"), &program);
        let mut process = Process::start(Command::new(program).arg(scenario));
        process.answer();
        process.ask("");
        process
    };
    // The library shows the first, and the futex view the second.
    let mut programs = Vec::new();
    for way in 0..2 + cgroups.len() {
        let named = |scenario| (way, start(&format!("{scenario}-{way}"), scenario));
        programs.extend(["stuck", "relock"].map(named));
    }
    let running = start("running", "relock");
    let suspended = Vec::from_iter(programs.iter().map(|(way, process)| match way {
        0 => Suspended::by_signal(process),
        1 => Suspended::by_tracer(process),
        _ => Suspended::by_freezer(process, &cgroups[way - 2]),
    }));
    let mut pids = Vec::from_iter(programs.iter().map(|(_, process)| process.pid()));
    pids.push(running.pid());
    let daemon = daemon_for(&pids, folder.path());

    let report = eventually("the one that runs has been stuck for a while", || {
        let is_old = |lock: &Figures| {
            lock.text("service") == "running"
                && lock.seconds("longest_wait_seconds") > STUCK_AFTER_SECONDS + 1.0
        };
        Some(daemon.report()).filter(|report| report.locks().iter().any(is_old))
    });
    assert_eq!(stuck(&report), ["running"]);
    assert_eq!(problems(&report).len(), 1, "{}", report.0["findings"]);
    let spots = report.0["blind_spots"].as_array().unwrap().iter();
    let spots = spots.filter(|spot| spot["unseen"].as_str().unwrap().contains("is stopped by"));
    assert_eq!(spots.count(), programs.len(), "{}", report.0["blind_spots"]);

    drop(suspended);
    let report = eventually("all are stuck", || {
        Some(daemon.report()).filter(|report| stuck(report).len() == pids.len())
    });
    let age = |service: &str| {
        let mut locks = report.locks().into_iter();
        let lock = locks.find(|lock| lock.text("service") == service).unwrap();
        lock.seconds("longest_wait_seconds")
    };
    for service in stuck(&report).into_iter().filter(|&name| name != "running") {
        assert!(age(service) < age("running") - 2.0, "{service}");
    }
}

#[test]
fn a_holder_that_is_stopped_in_another_process_is_named() {
    needs_root!(mostly_asleep);
    let folder = tempfile::tempdir().unwrap();
    let flock = |command: &[&str]| {
        Process::start(
            Command::new("flock")
                .arg(folder.path().join("lock"))
                .args(command),
        )
    };
    let mut holder = flock(&["sh", "-c", "echo {}; cat"]);
    holder.answer();
    let _stopped = Suspended::by_signal(&holder);
    let waiter = flock(&["true"]);
    let daemon = daemon_for(&[waiter.pid()], folder.path());
    let report = eventually("the lock is stuck", || {
        Some(daemon.report()).filter(|report| stuck(report) == ["flock"])
    });
    let finding = Figures(report.0["findings"][0].clone());
    let sentence = format!("thread {}, is stopped by a signal", holder.pid());
    assert!(
        finding.0["evidence"].to_string().contains(&sentence)
            && finding.text("cure").contains("kill -CONT"),
        "{finding:?}"
    );
}
