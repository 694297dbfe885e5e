//! `lockd serve`, on a free loopback port.

use std::ffi::OsStr;
use std::fs;
use std::path::Path;
use std::process::Command;

use tempfile::NamedTempFile;

use crate::{Namespace, Process, Report, binary, eventually};

/// A daemon that is serving.
pub struct Daemon {
    /// The daemon itself.
    pub process: Process,
    /// Where it serves.
    pub url: String,
    log: NamedTempFile,
}

impl Daemon {
    /// A daemon that watches what `selectors` choose.
    pub fn selecting(selectors: &[impl AsRef<OsStr>]) -> Self {
        Self::from_file(&binary("lockd"), selectors)
    }

    /// The same, from another copy of `lockd`.
    pub fn from_file(lockd: &Path, selectors: &[impl AsRef<OsStr>]) -> Self {
        assert!(
            !selectors.is_empty(),
            "without a selector it would watch the whole host"
        );
        Self::start(lockd, |command| {
            Process::start(command.args(selectors).args(crate::budget::imposed()))
        })
    }

    /// A daemon that sees nothing outside `namespace`, and so may do without selectors.
    pub fn inside(namespace: &Namespace, arguments: &[&str]) -> Self {
        Self::start(&binary("lockd"), |command| {
            namespace.start(command.args(arguments))
        })
    }

    fn start(lockd: &Path, launch: impl FnOnce(&mut Command) -> Process) -> Self {
        let log = NamedTempFile::new().unwrap();
        let mut command = Command::new(lockd);
        let mut process = launch(
            command
                .args(["serve", "--listen", "127.0.0.1:0"])
                .env("LOCKD_LOG", "debug")
                .stderr(log.reopen().unwrap()),
        );
        let url = eventually("the daemon serves", || {
            let running = process.is_running();
            let log = fs::read_to_string(log.path()).unwrap();
            assert!(running, "the daemon exited:\n{log}");
            Self::url_in(&log)
        });
        Self { process, url, log }
    }

    /// Where a daemon with this log serves, once it has said so.
    pub fn url_in(log: &str) -> Option<String> {
        Some(log.split_once("serving on ")?.1.split_once('\n')?.0.into())
    }

    /// All that it has logged.
    pub fn log(&self) -> String {
        fs::read_to_string(self.log.path()).unwrap()
    }

    /// The body of a route.
    pub fn bytes(&self, route: &str) -> Vec<u8> {
        let response = ureq::get(format!("{}{route}", self.url))
            .config()
            .proxy(None)
            .build()
            .call();
        let response = response.unwrap_or_else(|error| panic!("{route}: {error}\n{}", self.log()));
        response
            .into_body()
            .into_with_config()
            .limit(u64::MAX)
            .read_to_vec()
            .unwrap()
    }

    /// The same, as text.
    pub fn get(&self, route: &str) -> String {
        String::from_utf8(self.bytes(route)).unwrap()
    }

    /// `/api/v1/locks`.
    pub fn report(&self) -> Report {
        crate::budget::noted(Report(
            serde_json::from_slice(&self.bytes("/api/v1/locks")).unwrap(),
        ))
    }
}
