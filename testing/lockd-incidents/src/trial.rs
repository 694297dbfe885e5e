//! One staging under one mode, from its backends to its score.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::backend::Surroundings;
use crate::catalog::{Incident, Stage};
use crate::driver::Driver;
use crate::process;
use crate::score::Score;
use crate::watch::{Mode, Watch};

/// Every path is absolute, since a staging has a working folder of its own.
pub struct Settings {
    pub lockd: PathBuf,
    pub rules: Option<PathBuf>,
    pub out: PathBuf,
    pub observe: bool,
    pub tools: PathBuf,
}

pub fn run(
    settings: &Settings,
    incident: &Incident,
    driver: &Driver,
    stage: Stage,
    mode: Mode,
) -> Result<Score> {
    let stem = format!("{}-{stage}-{mode}", incident.name);
    let [report, text, truth, log, observed] = ["json", "txt", "truth", "log", "observed"]
        .map(|extension| settings.out.join(format!("{stem}.{extension}")));
    for stale in [&report, &text, &truth, &log] {
        if stale.exists() {
            fs::remove_file(stale)?;
        }
    }
    let see_log = || format!("see {}", log.display());

    let surroundings = Surroundings::prepare(&incident.backends, &settings.tools, &log);
    let surroundings = surroundings.with_context(see_log)?;
    let watch = Watch {
        lockd: settings.lockd.clone(),
        rules: settings.rules.clone(),
        staging: driver.command(stage),
        report: report.clone(),
        log: log.clone(),
    };
    let mut command = watch.command(mode)?;
    command.current_dir(surroundings.folder());
    command.envs(surroundings.environment.iter().cloned());
    if settings.observe {
        if observed.exists() {
            fs::remove_dir_all(&observed)?;
        }
        fs::create_dir(&observed)?;
        command.env("LOCKD_OBSERVATIONS", &observed);
    }
    command.stdout(File::create(&truth)?);
    let status = command.stderr(process::append_to(&log)?).status()?;
    ensure!(status.success(), "it ended with {status}; {}", see_log());

    let waited_seconds = read_truth(&truth).with_context(see_log)?;
    let json = fs::read(&report).context("lockd wrote no report")?;
    let mut render = Command::new(&settings.lockd);
    fs::write(text, process::output(render.arg("report").arg(&report))?)?;
    let report = serde_json::from_slice(&json).context("cannot read lockd's report")?;
    Ok(Score::of(incident, stage, &report, waited_seconds))
}

/// `None` if the driver says that it has no measure of waiting.
fn read_truth(stdout: &Path) -> Result<Option<f64>> {
    let stdout = fs::read_to_string(stdout)?;
    let waited = stdout.lines().rev().find_map(|line| {
        let line: Value = serde_json::from_str(line).ok()?;
        line.get("waited_seconds").cloned()
    });
    let waited = waited.context("the staging printed no truth")?;
    serde_json::from_value(waited).context("the staging's truth is not a number")
}
