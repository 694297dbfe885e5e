//! The profiler hotpath, at its default settings.

use std::fs;

use anyhow::{Context, Result, ensure};
use hotpath::{Format, HotpathGuard, HotpathGuardBuilder, Section};
use serde_json::Value;
use tempfile::NamedTempFile;

/// It records the mutexes that are wrapped for it.
pub struct Profiler {
    guard: HotpathGuard,
    report: NamedTempFile,
}

impl Profiler {
    /// Starts it.
    pub fn start() -> Result<Self> {
        let report = NamedTempFile::new()?;
        let guard = HotpathGuardBuilder::new("worker")
            .sections(vec![Section::Mutexes])
            .format(Format::Json)
            .output_path(report.path())
            .build();
        Ok(Self { guard, report })
    }

    /// Holds hotpath to the same standard as lockd: it must have counted every acquisition.
    pub fn finish(self, made: u64) -> Result<()> {
        drop(self.guard);
        let report: Value = serde_json::from_slice(&fs::read(self.report.path())?)
            .context("hotpath wrote no report")?;
        let counted = &report["mutexes"]["data"][0]["count"];
        ensure!(
            *counted == made,
            "hotpath counted {counted} of {made} acquisitions"
        );
        Ok(())
    }
}
