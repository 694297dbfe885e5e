//! Programs that contend on request, and time their own waits. Each file says what it can be asked.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::source;
use crate::dialogue::Dialogue;
use crate::job::Job;

/// Builds `storm.c` in a folder.
pub fn storm(folder: &Path) -> Result<PathBuf> {
    let (built, mut cc) = (folder.join("storm"), Command::new("cc"));
    cc.args(["-O2", "-g", "-pthread", "-o"]);
    Job::run(cc.args([&built, &source("storm.c")])).map(|_| built)
}

/// Builds `queues.go` in a folder, with that cache.
pub fn queues(folder: &Path, cache: &Path) -> Result<PathBuf> {
    let (built, mut go) = (folder.join("queues"), Command::new("/usr/bin/go"));
    go.env("GOCACHE", cache)
        .env("CGO_ENABLED", "0")
        .args(["build", "-o"]);
    Job::run(go.args([&built, &source("queues.go")])).map(|_| built)
}

/// Asks either for something. Returns the seconds that it has waited for each lock.
pub fn ask(program: &mut Dialogue, line: &str) -> Result<HashMap<String, f64>> {
    Ok(serde_json::from_str(&program.ask(line)?)?)
}
