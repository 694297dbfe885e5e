//! Runs the command of `lockd run` as a shell would.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::{env, io};

use rustix::fs::Access;
use rustix::process::{Pid, Signal, getpgrp, kill_process};
use tokio::process::Command;
use tokio::signal::unix::{SignalKind, signal};

/// The file that running `program` would start.
pub fn find(program: &OsStr) -> Option<PathBuf> {
    if program.as_encoded_bytes().contains(&b'/') {
        return Some(program.into());
    }
    let runnable =
        |path: &Path| path.is_file() && rustix::fs::access(path, Access::EXEC_OK).is_ok();
    env::split_paths(&env::var_os("PATH")?)
        .map(|directory| directory.join(program))
        .find(|path| runnable(path))
}

/// Returns the command's exit status, or 128 plus the signal that ended it. Signals that would end
/// lockd go to the command instead, so that there is a report however the run is stopped.
pub async fn run(mut command: Command) -> io::Result<u8> {
    let (mut terminate, mut hangup) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::hangup())?,
    );
    let (mut interrupt, mut quit) = (
        signal(SignalKind::interrupt())?,
        signal(SignalKind::quit())?,
    );
    let mut child = command.spawn()?;
    loop {
        let (received, from_keyboard) = tokio::select! {
            status = child.wait() => {
                let status = status?;
                return Ok(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8);
            }
            _ = terminate.recv() => (Signal::TERM, false),
            _ = hangup.recv() => (Signal::HUP, false),
            _ = interrupt.recv() => (Signal::INT, in_foreground()),
            _ = quit.recv() => (Signal::QUIT, in_foreground()),
        };
        // The terminal has sent the keyboard's signals to the command already.
        if !from_keyboard && let Some(pid) = child.id().and_then(|pid| Pid::from_raw(pid as i32)) {
            let _ = kill_process(pid, received);
        }
    }
}

fn in_foreground() -> bool {
    File::open("/dev/tty")
        .is_ok_and(|terminal| rustix::termios::tcgetpgrp(terminal) == Ok(getpgrp()))
}
