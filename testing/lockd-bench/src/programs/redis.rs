//! Redis on a Unix socket, under its own benchmark.

use std::fs;
use std::process::Command;

use anyhow::Result;
use tempfile::TempDir;

use super::{number_after, packaged};
use crate::job::Job;

/// A running server.
pub struct Redis {
    /// Its process.
    pub job: Job,
    folder: TempDir,
}

impl Redis {
    /// Returns once it listens.
    pub fn start() -> Result<Self> {
        let folder = TempDir::new()?;
        // One file is both programs, and goes by its name.
        let server = folder.path().join("redis-server");
        fs::copy(packaged("redis-check-rdb"), &server)?;
        let flags = ["--port", "0", "--unixsocket", "socket", "--save", ""];
        let mut job = Job::start(Command::new(server).args(flags).current_dir(&folder))?;
        let socket = folder.path().join("socket");
        job.until("listens", |_| socket.exists().then_some(()))?;
        Ok(Self { job, folder })
    }

    /// Returns the increments that it made in a second.
    pub fn load(&self) -> Result<f64> {
        let mut benchmark = Command::new(packaged("redis-benchmark"));
        let flags = [
            "-s", "socket", "-t", "incr", "-c", "8", "-n", "200000", "--csv",
        ];
        let printed = Job::run(benchmark.args(flags).current_dir(&self.folder))?;
        number_after(&printed.stdout, "\"INCR\",\"")
    }
}
