//! Go, CPython and HotSpot, unmodified. Each test runs Debian's version, or those that
//! `cargo xtask matrix` lists in `LOCKD_E2E_GO`, `LOCKD_E2E_PYTHON` and `LOCKD_E2E_JAVA`.

mod attached;
mod go;
mod go_probes;
mod java;
mod pools;
mod python;
mod servers;

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use lockd_e2e::{Figures, Report, Run, assert_seconds_near, root, run};

use crate::native::share_of_blame;

pub fn versions(variable: &str, debian: &str) -> Vec<PathBuf> {
    let listed = env::var_os(variable).unwrap_or_else(|| debian.into());
    env::split_paths(&listed)
        .filter(|path| path != Path::new(""))
        .collect()
}

/// Whether every kind of build and collector is wanted.
fn in_matrix() -> bool {
    env::var_os("LOCKD_E2E_GO").is_some()
}

pub fn source(name: &str) -> String {
    let path = root().join("testing/lockd-e2e/programs").join(name);
    path.to_str().unwrap().into()
}

/// One of the three workloads, ready for its scenario.
#[derive(Clone, Debug)]
struct Workload {
    program: PathBuf,
    arguments: Vec<String>,
}

impl Workload {
    fn command(&self, scenario: &[&str]) -> Command {
        let mut command = Command::new(&self.program);
        command.args(&self.arguments).args(scenario);
        command
    }

    #[track_caller]
    fn run(&self, scenario: &[&str]) -> Run {
        println!("{self:?} {scenario:?}");
        let own = self.arguments.iter().map(String::as_str);
        let arguments = Vec::from_iter(own.chain(scenario.iter().copied()));
        let run = run(&[], &self.program, &arguments);
        assert!(run.status.success(), "{}", run.stderr);
        run
    }

    #[track_caller]
    fn assert_healthy(&self) {
        let run = self.run(&["healthy"]);
        assert_eq!(run.report.0["verdict"], "clear", "{}", run.stderr);
    }
}

/// The rows of a lock with this name, and a kind that starts with `kind`.
pub fn rows(report: &Report, kind: &str, name: &str) -> Vec<Figures> {
    let mut locks = report.locks();
    locks.retain(|lock| lock.text("kind").starts_with(kind) && lock.text("lock") == name);
    locks
}

pub fn waiting(rows: &[Figures]) -> f64 {
    rows.iter().map(|lock| lock.seconds("wait_seconds")).sum()
}

/// What a run with a rare slow holder must show.
struct Expected<'a> {
    kind: &'a str,
    name: &'a str,
    /// The holder's function, and the file that it is in.
    slow: (&'a str, &'a str),
    sleeps: bool,
    waited: f64,
    percent: f64,
}

impl Expected<'_> {
    /// Returns the lock's waiting, and the holder's share of the blame.
    #[track_caller]
    fn assert_in(&self, run: &Run) -> (f64, f64) {
        let rows = rows(&run.report, self.kind, self.name);
        assert!(
            !rows.is_empty(),
            "no {} named {}:\n{}",
            self.kind,
            self.name,
            run.stderr
        );
        assert_seconds_near(
            self.kind,
            waiting(&rows),
            (self.waited, self.waited),
            self.percent,
        );
        let share = share_of_blame(rows.clone(), self.slow.0);
        println!("{}: {:.1}% of the blame", self.kind, 100.0 * share);
        let least = if lockd_e2e::is_surveyed() { 0.8 } else { 0.9 };
        assert!(share >= least, "{share}:\n{}", run.stderr);

        let findings = run.report.0["findings"].as_array().unwrap();
        let mut findings = findings
            .iter()
            .filter(|finding| finding["lock"] == self.name);
        // A holder that computes may also be preempted, by the runtime's own threads.
        let first = findings
            .find(|finding| finding["problem"] != "holder_preempted")
            .expect(&run.stderr);
        assert_eq!(
            first["problem"],
            if self.sleeps {
                "holder_blocked"
            } else {
                "long_hold"
            },
            "{}",
            run.stderr
        );
        assert!(
            !run.stderr.contains("lockd_sync") && run.report.0["blind_spots"][0].is_null(),
            "{}",
            run.stderr
        );

        let frames = rows[0].0["holder_stacks"][0]["frames"].as_array().unwrap();
        let own = Figures(
            frames
                .iter()
                .find(|frame| frame["own"] == true)
                .unwrap()
                .clone(),
        );
        let text = std::fs::read_to_string(source(self.slow.1)).unwrap();
        let above = Vec::from_iter(text.lines().take(own.count("line") as usize));
        let header = above.iter().rfind(|line| {
            ["func ", "def ", "    static "]
                .iter()
                .any(|start| line.starts_with(start))
        });
        let function = self.slow.0.rsplit('.').next().unwrap();
        assert!(
            self.slow
                .1
                .ends_with(own.text("file").rsplit('/').next().unwrap())
                && header.unwrap().contains(function),
            "{own:?}"
        );
        (waiting(&rows), share)
    }
}
