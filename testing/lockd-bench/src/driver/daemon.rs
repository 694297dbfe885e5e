//! `lockd serve` on a free loopback port, watching only what the benchmark started.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use lockd_bench::Sample;
use lockd_bench::job::Job;
use lockd_bench::report::Report;
use lockd_bench::switch::Switch;

use crate::build::Executable;
use crate::host;

pub struct Daemon {
    pub switch: Switch,
    url: String,
    /// The acquisitions that workers have made under it, by kind.
    made: HashMap<&'static str, u64>,
}

impl Daemon {
    /// Watches every process that runs `executable`.
    pub fn of_every(executable: Executable) -> Result<Self> {
        Self::start(["--exe".as_ref(), executable.path().as_os_str()])
    }

    /// Watches every process of the benchmark's own namespace, as the package does its host's.
    pub fn of_host() -> Result<Self> {
        ensure!(host::is_own(), "lockd would watch the whole host");
        // The driver links lockd-sync, and so would keep the hooks on the scheduler.
        let driver = std::env::current_exe()?;
        Self::start(["--all".as_ref(), "--exclude".as_ref(), driver.as_os_str()])
    }

    /// Watches one process, or with `--all` every one.
    pub fn of(job: &Job) -> Result<Self> {
        if host::is_own() {
            return Self::of_host();
        }
        Self::start([format!("--pid={}", job.pid())])
    }

    /// `flags` must have a selector.
    pub fn start(flags: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<Self> {
        let mut lockd = Executable::Lockd.command();
        lockd
            .args(["serve", "--listen", "127.0.0.1:0"])
            .args(flags)
            .env_remove("LOCKD_LOG");
        let mut switch = Switch::start(&mut lockd)?;
        let url = switch.job.until("serves", |printed| {
            let (url, _) = printed
                .stderr
                .split_once("serving on ")?
                .1
                .split_once('\n')?;
            Some(url.to_owned())
        })?;
        Ok(Self {
            switch,
            url,
            made: HashMap::new(),
        })
    }

    pub fn pid(&self) -> u32 {
        self.switch.job.pid()
    }

    pub fn get(&self, route: &str) -> Result<String> {
        let request = ureq::get(format!("{}{route}", self.url)).config();
        let request = request
            .proxy(None)
            .timeout_global(Some(Duration::from_secs(60)));
        let response = request
            .build()
            .call()
            .with_context(|| format!("cannot get {route}"))?;
        Ok(response
            .into_body()
            .into_with_config()
            .limit(u64::MAX)
            .read_to_string()?)
    }

    pub fn report(&self) -> Result<Report> {
        Report::parse(&self.get("/api/v1/locks")?)
    }

    /// Those of all the locks whose kinds start so.
    pub fn contentions(&self, kind: &str) -> Result<u64> {
        let locks = self.report()?.locks.into_iter();
        let locks = locks.filter(|lock| lock.kind.starts_with(kind));
        Ok(locks.map(|lock| lock.contentions).sum())
    }

    /// Notes a sample that a worker has made under it.
    pub fn expect(&mut self, kind: &'static str, sample: Sample) {
        *self.made.entry(kind).or_default() += sample.acquisitions;
    }

    /// Fails unless it has counted every such sample exactly.
    pub fn check(&self) -> Result<()> {
        let report = self.report()?;
        for (&kind, &made) in &self.made {
            let locks = report.locks.iter().filter(|lock| lock.kind == kind);
            let busiest = locks.max_by_key(|lock| lock.acquisitions);
            report.counted(busiest.map_or("", |lock| &lock.lock), kind, made)?;
        }
        Ok(())
    }
}
