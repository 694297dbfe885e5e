//! `lockd run`, from start to report.

use std::ffi::OsStr;
use std::fs;
use std::path::Path;
use std::process::{Command, ExitStatus};

use crate::programs::link_program;
use crate::{Figures, Report, binary};

/// A run that has ended.
#[derive(Debug)]
pub struct Run {
    /// lockd's.
    pub status: ExitStatus,
    /// The command's output.
    pub stdout: String,
    /// The command's errors, then lockd's table.
    pub stderr: String,
    /// What `--json` wrote.
    pub report: Report,
}

impl Run {
    /// Every line that the commands printed, as JSON.
    pub fn truths(&self) -> impl Iterator<Item = Figures> {
        (self.stdout.lines()).map(|line| Figures(serde_json::from_str(line).unwrap()))
    }

    /// The last line that the command printed, as JSON.
    #[track_caller]
    pub fn truth(&self) -> Figures {
        let line = self.stdout.lines().last().unwrap_or_default();
        Figures(serde_json::from_str(line).unwrap_or_else(|_| {
            panic!(
                "the command printed no truth:\n{}{}",
                self.stdout, self.stderr
            )
        }))
    }
}

/// Runs `lockd run <flags> -- <program> <arguments>`.
pub fn run(flags: &[&str], program: impl AsRef<OsStr>, arguments: &[&str]) -> Run {
    let json = tempfile::NamedTempFile::new().unwrap();
    let mut command = Command::new(binary("lockd"));
    let output = command
        .arg("run")
        .args(flags)
        .args(crate::budget::imposed())
        .arg("--json")
        .arg(json.path())
        .arg("--")
        .arg(program)
        .args(arguments)
        .output()
        .unwrap();
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    let report = serde_json::from_slice(&fs::read(json.path()).unwrap())
        .unwrap_or_else(|_| panic!("lockd wrote no report:\n{stderr}"));
    Run {
        status: output.status,
        stdout,
        stderr,
        report: crate::budget::noted(Report(report)),
    }
}

/// Runs a scenario of the `subject` program, which must succeed.
pub fn subject(arguments: &[&str]) -> Run {
    let run = run(&[], binary("subject"), arguments);
    assert!(
        run.status.success(),
        "{arguments:?} failed:\n{}",
        run.stderr
    );
    run
}

/// Runs commands side by side under one `lockd run`, each as a service of the given name. That is for
/// those that mostly sleep.
pub fn run_together(commands: &[(&str, &Path, Vec<&str>)]) -> Run {
    let (folder, mut script) = (tempfile::tempdir().unwrap(), String::new());
    for (service, program, arguments) in commands {
        let copy = folder.path().join(service);
        link_program(program, &copy);
        script += &format!("'{}' '{}' & ", copy.display(), arguments.join("' '"));
    }
    run(&[], "/bin/sh", &["-c", &(script + "wait")])
}
