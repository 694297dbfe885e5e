//! The two ways in which lockd watches a staging.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, fmt, fs, process, thread};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use crate::process::Server;

/// A staging that takes longer is killed, with its whole process group.
const TIME_LIMIT: &str = "90s";
/// How long the daemon runs before the staging starts.
const HEAD_START: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Mode {
    /// `lockd run`
    Run,
    /// `lockd serve --all`, in a new PID namespace
    All,
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Run => "run",
            Self::All => "all",
        })
    }
}

#[derive(Deserialize, Serialize)]
pub struct Watch {
    pub lockd: PathBuf,
    pub rules: Option<PathBuf>,
    pub staging: Vec<String>,
    pub report: PathBuf,
    pub log: PathBuf,
}

impl Watch {
    /// A command that writes the report. Its stdout is the staging's, and it fails if that does.
    pub fn command(&self, mode: Mode) -> Result<Command> {
        let mut command = Command::new("timeout");
        command.args(["--signal=KILL", TIME_LIMIT]);
        command.stdin(Stdio::null());
        match mode {
            Mode::Run => {
                command.arg(&self.lockd).args(["run", "--json"]);
                command.arg(&self.report);
                if let Some(rules) = &self.rules {
                    command.arg("--rules").arg(rules);
                }
                command.arg("--").args(&self.staging);
            }
            Mode::All => {
                command.args(["unshare", "--pid", "--kill-child", "--mount-proc"]);
                command.arg(env::current_exe()?).arg("--in-namespace");
                command.arg(serde_json::to_string(self)?);
            }
        }
        Ok(command)
    }

    /// The part of [`Mode::All`] that runs inside the namespace.
    pub fn serve_all(&self) -> Result<()> {
        ensure!(process::id() == 1, "this is not a new PID namespace");
        let mut serve = Command::new(&self.lockd);
        serve.args(["serve", "--all", "--listen", "127.0.0.1:0"]);
        if let Some(rules) = &self.rules {
            serve.arg("--config").arg(rules);
        }
        let mut daemon = Server::start(&mut serve, &self.log)?;
        let url = daemon.wait_until(|| {
            let log = fs::read_to_string(&self.log).ok()?;
            let (url, _) = log.split_once("serving on ")?.1.split_once('\n')?;
            Some(url.to_owned())
        })?;
        thread::sleep(HEAD_START);

        let (program, arguments) = self.staging.split_first().context("nothing to stage")?;
        let status = Command::new(program).args(arguments).status();
        let status = status.with_context(|| format!("cannot start {program}"))?;
        ensure!(status.success(), "the staging ended with {status}");

        let request = ureq::get(format!("{url}/api/v1/locks"));
        let body = request.config().proxy(None).build().call()?.into_body();
        let report = body.into_with_config().limit(u64::MAX).read_to_vec()?;
        Ok(fs::write(&self.report, report)?)
    }
}
