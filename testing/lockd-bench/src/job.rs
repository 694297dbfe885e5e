//! A child process that can neither hang nor outlive the one that started it.

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use rustix::process::{
    Pid, PidfdFlags, Signal, WaitId, WaitIdOptions, kill_process, pidfd_open, waitid,
};
use tempfile::NamedTempFile;

/// Far longer than any job takes on a loaded machine.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);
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
        Self::spawn(command, None)
    }

    /// The same, with pipes to its stdin and from its stdout.
    pub(crate) fn start_piped(command: &mut Command) -> Result<(Self, ChildStdin, ChildStdout)> {
        let mut job = Self::spawn(command, Some(Stdio::piped()))?;
        let pipes = job.child.stdin.take().zip(job.child.stdout.take());
        let (input, output) = pipes.expect("both are pipes");
        Ok((job, input, output))
    }

    fn spawn(command: &mut Command, output: Option<Stdio>) -> Result<Self> {
        let (stdout, stderr) = (NamedTempFile::new()?, NamedTempFile::new()?);
        let child = command
            .stdin(Stdio::piped())
            .stdout(output.unwrap_or(stdout.reopen()?.into()))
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

    /// Its id, and those of the children of its first thread.
    pub fn family(&self) -> Result<Vec<u32>> {
        let children = fs::read_to_string(format!("/proc/{0}/task/{0}/children", self.pid()))?;
        let children = children.split_whitespace().map(|child| Ok(child.parse()?));
        [Ok(self.pid())].into_iter().chain(children).collect()
    }

    /// Stops its family, and returns once all of its own threads have stopped.
    pub fn pause(&self) -> Result<()> {
        self.signal_family(Signal::STOP)?;
        let options = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
        retry_on_intr(|| waitid(WaitId::Pid(Pid::from_child(&self.child)), options))?;
        self.ensure_alive()
    }

    /// Undoes [`Self::pause`].
    pub fn resume(&self) -> Result<()> {
        self.signal_family(Signal::CONT)
    }

    fn signal_family(&self, signal: Signal) -> Result<()> {
        let family = self.family()?.into_iter();
        let mut family = family.filter_map(|pid| Pid::from_raw(pid as i32));
        Ok(family.try_for_each(|pid| kill_process(pid, signal))?)
    }

    /// A load that has ended must not pass for a slow one.
    pub fn ensure_alive(&self) -> Result<()> {
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        let Some(status) = waitid(WaitId::Pid(Pid::from_child(&self.child)), options)? else {
            return Ok(());
        };
        bail!(self.describe(&match status.terminating_signal() {
            Some(signal) => format!("has ended by signal {signal}"),
            None => "has ended".into(),
        }))
    }

    /// Its stderr, from the start.
    pub(crate) fn log(&self) -> Result<File> {
        Ok(self.stderr.reopen()?)
    }

    /// Says what it did, with the end of its log.
    pub(crate) fn describe(&self, deed: &str) -> String {
        let log = self.printed().map_or(String::new(), |all| all.stderr);
        let start = log.ceil_char_boundary(log.len().saturating_sub(2000));
        format!("{} {deed}\n{}", self.command, &log[start..])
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
        is_readable_within(&process, limit)
    }

    /// Ends it, if it still runs.
    pub(crate) fn end(&mut self) {
        if let Ok(None) = self.child.try_wait() {
            let _ = self.resume();
            // First a signal that `lockd run` can pass on to its command.
            let _ = kill_process(Pid::from_child(&self.child), Signal::TERM);
            let _ = self.ends_within(GRACE);
            let _ = self.child.kill();
            let _ = self.child.wait();
        }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.end();
    }
}

pub(crate) fn is_readable_within(source: &impl AsFd, limit: Duration) -> Result<bool> {
    let mut sources = [PollFd::new(source, PollFlags::IN)];
    let limit = Timespec::try_from(limit)?;
    Ok(retry_on_intr(|| poll(&mut sources, Some(&limit)))? > 0)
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
