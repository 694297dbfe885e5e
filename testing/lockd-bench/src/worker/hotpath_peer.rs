//! std's mutex under the profiler hotpath, at its default settings.

use std::fs;
use std::ops::DerefMut;

use anyhow::{Context, Result, ensure};
use crossbeam_utils::CachePadded;
use hotpath::{Format, HotpathGuard, HotpathGuardBuilder, Section};
use serde_json::Value;
use tempfile::NamedTempFile;

use crate::contender::Contender;
use crate::rust::Counter;

pub fn contender(name: &str) -> Option<Box<dyn Contender>> {
    let lock = || hotpath::mutex!(std::sync::Mutex::new(0_u64));
    (name == "hotpath").then(|| Box::new(CachePadded::new(lock())) as _)
}

impl Counter for hotpath::wrap::std::sync::Mutex<u64> {
    #[inline(always)]
    fn acquire(&self) -> impl DerefMut<Target = u64> {
        self.lock().unwrap()
    }

    fn read(&mut self) -> u64 {
        *self.get_mut().unwrap()
    }
}

pub struct Profiler {
    guard: HotpathGuard,
    report: NamedTempFile,
}

impl Profiler {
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
