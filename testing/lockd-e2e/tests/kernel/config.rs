//! The configuration file, and reloading it.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use lockd_bench::cgroup::Cgroup;
use lockd_e2e::{Daemon, Namespace, Process, binary, copy_program, eventually, needs_root};
use rustix::process::Signal;
use tempfile::{NamedTempFile, TempDir};

/// A daemon with a file. It lives in a namespace, so that no file can make it watch the host.
pub struct Configured {
    pub daemon: Daemon,
    file: NamedTempFile,
}

impl Configured {
    pub fn start(namespace: &Namespace, settings: &str) -> Self {
        let file = NamedTempFile::new().unwrap();
        fs::write(&file, settings).unwrap();
        let daemon = Daemon::inside(namespace, &["--config", file.path().to_str().unwrap()]);
        Self { daemon, file }
    }

    /// Returns what the daemon logged meanwhile.
    pub fn reload(&self, settings: &str) -> String {
        let before = self.daemon.log().len();
        fs::write(&self.file, settings).unwrap();
        self.daemon.process.signal(Signal::HUP);
        eventually("the daemon reloads", || {
            let log = self.daemon.log().split_off(before);
            (log.contains("reloaded the") || log.contains("keeping the old")).then_some(log)
        })
    }

    fn naps(&self, service: &str) -> u64 {
        let locks = self.daemon.report().locks().into_iter();
        locks
            .filter(|lock| lock.text("service") == service && lock.text("lock") == "napping")
            .map(|lock| lock.count("acquisitions"))
            .sum()
    }
}

/// Two programs that have taken a lock, `a` and `b`.
fn pair(namespace: &Namespace, folder: &TempDir) -> [Process; 2] {
    let mut programs = ["a", "b"].map(|name| {
        let program = folder.path().join(name);
        copy_program(binary("subject"), &program);
        namespace.start(Command::new(program).arg("obedient"))
    });
    programs
        .iter_mut()
        .for_each(|program| drop(program.ask("nap 1")));
    programs
}

/// Its id in its namespace.
pub fn inner_pid(program: &Process) -> u32 {
    let status = fs::read_to_string(format!("/proc/{}/status", program.pid())).unwrap();
    let ids = status
        .lines()
        .find(|line| line.starts_with("NSpid"))
        .unwrap();
    ids.rsplit('\t').next().unwrap().parse().unwrap()
}

/// The setting that selects these programs, by their ids in the namespace.
fn by_pid(programs: &[Process]) -> String {
    format!(
        "targets.pids = {:?}",
        programs.iter().map(inner_pid).collect::<Vec<u32>>()
    )
}

#[test]
fn a_reload_adds_and_removes_targets_and_keeps_the_counts() {
    needs_root!();
    let (cgroup, namespace) = (Cgroup::new(""), Namespace::new());
    let folder = tempfile::tempdir().unwrap();
    let mut programs = pair(&namespace, &folder);
    cgroup.add(programs[1].pid());
    let a_by_exe = format!("targets.exes = [{:?}]", folder.path().join("a"));
    let b_by_cgroup = format!("targets.cgroups = [{:?}]", cgroup.path);
    let lockd = Configured::start(&namespace, &a_by_exe);

    let mut expected = [0, 0];
    for (settings, watched) in [
        (a_by_exe.as_str(), [1, 0]),
        (&by_pid(&programs), [1, 1]),
        (&b_by_cgroup, [0, 1]),
        ("[targets]", [1, 1]),
        (&a_by_exe, [1, 0]),
        (&by_pid(&programs[1..]), [0, 1]),
    ] {
        let log = lockd.reload(settings);
        assert!(log.contains("reloaded the"), "{log}");
        for (index, program) in programs.iter_mut().enumerate() {
            program.ask("nap 2");
            expected[index] += 2 * watched[index];
        }
        assert_eq!(
            ["a", "b"].map(|name| lockd.naps(name)),
            expected,
            "{settings}"
        );
        let report = lockd.daemon.report();
        let processes = report.health().count("processes_watched");
        assert_eq!(processes, watched[0] + watched[1], "{settings}");
        assert!(!report.drops().contains(&"final_counts".into()));
        // These are still unread when the next reload comes.
        for (index, program) in programs.iter_mut().enumerate() {
            program.ask("nap 1");
            expected[index] += watched[index];
        }
    }
}

#[test]
fn a_bad_file_keeps_the_old_settings_and_shows_until_it_is_mended() {
    needs_root!();
    let (namespace, folder) = (Namespace::new(), tempfile::tempdir().unwrap());
    let mut programs = pair(&namespace, &folder);
    let [a, b] = [&programs[..1], &programs[1..]].map(by_pid);
    let lockd = Configured::start(&namespace, &a);
    let shows = |value| {
        let metrics = lockd.daemon.get("/metrics");
        metrics.contains(&format!("\nlockd_config_reload_failed {value}\n"))
    };
    assert!(shows(0));

    let log = lockd.reload(&format!("{b}\nlimits.series = 0"));
    assert!(log.contains("line 2: limits.series: set it to"), "{log}");
    assert!(shows(1));
    programs
        .iter_mut()
        .for_each(|program| drop(program.ask("nap 2")));
    assert_eq!(["a", "b"].map(|name| lockd.naps(name)), [2, 0]);

    let log = lockd.reload(&format!("{a}\nlimits.threads = 99"));
    assert!(log.contains("limits.threads needs a restart"), "{log}");
    assert!(shows(0));
    assert_ne!(
        lockd
            .daemon
            .report()
            .health()
            .count("maps/threads/capacity"),
        99
    );
}

#[test]
fn reloaded_limits_and_thresholds_take_effect() {
    needs_root!();
    let (namespace, folder) = (Namespace::new(), tempfile::tempdir().unwrap());
    let [mut a, _b] = pair(&namespace, &folder);
    let lockd = Configured::start(&namespace, "thresholds.stuck_after = '1h'");
    a.ask("block");
    lockd.reload("thresholds.stuck_after = '100ms'");
    let is_stuck = || {
        let findings = &lockd.daemon.report().0["findings"];
        findings.to_string().contains("stuck_lock")
    };
    eventually("the lock is stuck", || is_stuck().then_some(()));
    lockd.reload("thresholds.stuck_after = '1h'\nlimits.series = 1");
    assert!(!is_stuck());

    let mut late = namespace.start(Command::new(binary("subject")).arg("obedient"));
    late.ask("nap 1");
    assert!(
        lockd
            .daemon
            .report()
            .drops()
            .contains(&"too_many_series".into())
    );
}

#[test]
fn a_file_is_checked_without_privilege() {
    needs_root!();
    let folder = tempfile::tempdir().unwrap();
    fs::set_permissions(&folder, fs::Permissions::from_mode(0o755)).unwrap();
    let check = |settings| {
        fs::write(folder.path().join("lockd.toml"), settings).unwrap();
        // By a relative path, since the checkout may be closed to other users.
        let mut command = Command::new("setpriv");
        command.current_dir(binary("lockd").parent().unwrap());
        command.args(["--reuid=65534", "./lockd", "serve", "--check", "--config"]);
        let output = command
            .arg(folder.path().join("lockd.toml"))
            .output()
            .unwrap();
        (
            output.status.code(),
            String::from_utf8(output.stderr).unwrap(),
        )
    };
    assert_eq!(check("targets.pids = [4194304]"), (Some(0), String::new()));
    assert!(check("").1.contains("it is empty"));
    let (code, message) = check("\n[limits]\nthreds = 5");
    assert!(
        code == Some(1) && message.contains("lockd.toml: line 3: limits.threds: unknown key"),
        "{message}"
    );
}
