//! A child process that can neither hang nor outlive the one that started it.

use std::fs;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use rustix::process::{Pid, PidfdFlags, Signal, kill_process, pidfd_open};
use tempfile::NamedTempFile;

/// Far longer than any job takes on a loaded machine.
const PATIENCE: Duration = Duration::from_secs(120);
/// How long a job has between `SIGTERM` and `SIGKILL`.
const GRACE: Duration = Duration::from_secs(30);

/// It is ended when this is dropped. Its stdin stays open until then.
pub struct Job {
    child: Child,
    command: String,
    // Files, since a pipe would need a reader that competes for a CPU.
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

/// What a job has printed.
#[derive(Debug)]
pub struct Printed {
    /// Its results.
    pub stdout: String,
    /// Its log.
    pub stderr: String,
}

impl Job {
    /// Starts it.
    pub fn start(command: &mut Command) -> Result<Self> {
        let (stdout, stderr) = (NamedTempFile::new()?, NamedTempFile::new()?);
        let child = command
            .stdin(Stdio::piped())
            .stdout(stdout.reopen()?)
            .stderr(stderr.reopen()?)
            .spawn()
            .with_context(|| format!("cannot start {command:?}"))?;
        let command = format!("{command:?}");
        Ok(Self {
            child,
            command,
            stdout,
            stderr,
        })
    }

    /// Runs a command, which must succeed.
    pub fn run(command: &mut Command) -> Result<Printed> {
        Self::start(command)?.finish()
    }

    /// Its process id.
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Polls until `probe` gives a value. It is an error if the job ends first.
    pub fn until<T>(
        &mut self,
        what: &str,
        mut probe: impl FnMut(&Printed) -> Option<T>,
    ) -> Result<T> {
        let start = Instant::now();
        loop {
            let (running, printed) = (self.child.try_wait()?.is_none(), self.printed()?);
            if let Some(value) = probe(&printed) {
                return Ok(value);
            }
            ensure!(
                running && start.elapsed() < PATIENCE,
                "gave up waiting until {} {what}\n{}",
                self.command,
                printed.stderr
            );
            thread::sleep(Duration::from_millis(2));
        }
    }

    /// Waits for it to end, which it must do with success.
    pub fn finish(mut self) -> Result<Printed> {
        ensure!(self.ends_within(PATIENCE)?, "{} did not end", self.command);
        let (status, printed) = (self.child.wait()?, self.printed()?);
        ensure!(
            status.success(),
            "{}: {status}\n{}{}",
            self.command,
            printed.stdout,
            printed.stderr
        );
        Ok(printed)
    }

    /// Asks it to end, and returns what it has printed by then.
    pub fn interrupt(mut self) -> Result<Printed> {
        kill_process(Pid::from_child(&self.child), Signal::INT)?;
        ensure!(self.ends_within(PATIENCE)?, "{} did not end", self.command);
        self.printed()
    }

    fn printed(&self) -> Result<Printed> {
        let read = |file| fs::read(file).map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        Ok(Printed {
            stdout: read(&self.stdout)?,
            stderr: read(&self.stderr)?,
        })
    }

    fn ends_within(&mut self, limit: Duration) -> Result<bool> {
        if self.child.try_wait()?.is_some() {
            return Ok(true);
        }
        let process = pidfd_open(Pid::from_child(&self.child), PidfdFlags::empty())?;
        let mut sources = [PollFd::new(&process, PollFlags::IN)];
        let limit = Timespec::try_from(limit)?;
        Ok(retry_on_intr(|| poll(&mut sources, Some(&limit)))? > 0)
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        if let Ok(None) = self.child.try_wait() {
            // First a signal that `lockd run` can pass on to its command.
            let _ = kill_process(Pid::from_child(&self.child), Signal::TERM);
            let _ = self.ends_within(GRACE);
            let _ = self.child.kill();
            let _ = self.child.wait();
        }
    }
}

#[test]
fn a_job_that_fails_is_an_error_with_its_own_words() {
    let failing =
        || Job::start(Command::new("sh").args(["-c", "echo $((6 * 7)) >&2; exit 3"])).unwrap();
    let errors = [
        failing().finish().unwrap_err(),
        failing().until("answers", |_| None::<()>).unwrap_err(),
    ];
    for error in errors {
        assert!(error.to_string().ends_with("42\n"), "{error}");
    }
}
