//! Starting, awaiting and ending child processes.

use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};

const PATIENCE: Duration = Duration::from_secs(30);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Runs `command` and returns its stdout. An error carries its stderr.
pub fn output(command: &mut Command) -> Result<String> {
    let program = command.get_program().display().to_string();
    let output = command.output();
    let output = output.with_context(|| format!("cannot start {program}"))?;
    ensure!(
        output.status.success(),
        "{program} ended with {}:\n{}",
        output.status,
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Opens a log to which several processes may write.
pub fn append_to(log: &Path) -> Result<fs::File> {
    let file = fs::File::options().create(true).append(true).open(log);
    file.with_context(|| format!("cannot write {}", log.display()))
}

/// A child that runs until it is dropped.
pub struct Server {
    child: Child,
    program: String,
}

impl Server {
    pub fn start(command: &mut Command, log: &Path) -> Result<Self> {
        let program = command.get_program().display().to_string();
        let child = command
            .stdin(Stdio::null())
            .stdout(append_to(log)?)
            .stderr(append_to(log)?)
            .spawn()
            .with_context(|| format!("cannot start {program}"))?;
        Ok(Self { child, program })
    }

    /// Polls `ready` until it has a value.
    pub fn wait_until<T>(&mut self, mut ready: impl FnMut() -> Option<T>) -> Result<T> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            if let Some(value) = ready() {
                return Ok(value);
            }
            ensure!(self.is_running(), "{} has exited", self.program);
            ensure!(Instant::now() < deadline, "{} is not ready", self.program);
            thread::sleep(POLL_INTERVAL);
        }
    }

    fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }
}

impl Drop for Server {
    /// SIGINT comes first, so that PostgreSQL ends its children and lockd finishes its files.
    fn drop(&mut self) {
        if self.is_running() {
            let interrupt = format!("kill -INT {}", self.child.id());
            let _ = Command::new("sh").args(["-c", &interrupt]).status();
        }
        let deadline = Instant::now() + PATIENCE;
        while self.is_running() && Instant::now() < deadline {
            thread::sleep(POLL_INTERVAL);
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
