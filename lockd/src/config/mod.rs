//! The settings of `lockd serve`: the defaults, then the file, then the flags.

mod encoding;
mod parse;
#[cfg(test)]
mod tests;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
pub use encoding::read_text;
use lockd_common::selectors::EXES;
use serde::Deserialize;

use crate::cli;
use crate::diagnosis::Thresholds;
use crate::limits::{HttpLimits, Limits};
use crate::target::select::Selectors;
use crate::target::service::ServiceFrom;
use crate::values;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    #[serde(deserialize_with = "values::address")]
    pub listen: SocketAddr,
    #[serde(deserialize_with = "values::optional_path")]
    pub token_file: Option<PathBuf>,
    pub service_from: ServiceFrom,
    #[serde(with = "Targets")]
    pub targets: Selectors,
    pub limits: Limits,
    pub http: HttpLimits,
    pub thresholds: Thresholds,
}

#[derive(Deserialize)]
#[serde(remote = "Selectors", deny_unknown_fields, expecting = "a table")]
struct Targets {
    #[serde(default, deserialize_with = "values::pids")]
    pids: Vec<u32>,
    #[serde(default, deserialize_with = "values::paths")]
    exes: Vec<PathBuf>,
    #[serde(default, deserialize_with = "values::paths")]
    cgroups: Vec<PathBuf>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 9747).into(),
            token_file: None,
            service_from: ServiceFrom::default(),
            targets: Selectors::default(),
            limits: Limits::default(),
            http: HttpLimits::default(),
            thresholds: Thresholds::default(),
        }
    }
}

impl Config {
    pub fn load(flags: &cli::Serve) -> Result<Self> {
        let file = match &flags.config {
            Some(path) => read_text(path)
                .and_then(|text| Ok(parse::parse(&text)?))
                .with_context(|| path.display().to_string())?,
            None => Self::default(),
        };
        let config = file.overridden_by(flags);
        ensure!(
            config.targets.exes.len() <= EXES as usize,
            "targets.exes: lockd follows at most {EXES} executables; select a cgroup instead"
        );
        Ok(config)
    }

    fn overridden_by(self, flags: &cli::Serve) -> Self {
        let selectors = Selectors {
            pids: flags.pid.clone(),
            exes: flags.exe.clone(),
            cgroups: flags.cgroup.clone(),
        };
        Self {
            listen: flags.listen.unwrap_or(self.listen),
            token_file: flags.token_file.clone().or(self.token_file),
            service_from: flags.service_from.unwrap_or(self.service_from),
            // As a whole: whoever names a process on the command line expects to see no other.
            targets: if selectors.is_empty() {
                self.targets
            } else {
                selectors
            },
            ..self
        }
    }

    /// Puts back what a running daemon cannot change, and returns the keys that differed.
    pub fn keep_fixed(&mut self, running: &Self) -> Vec<&'static str> {
        let mut differed = Vec::new();
        macro_rules! keep {
            ($($first:ident $(.$second:ident)?),*) => {$(
                if self.$first$(.$second)? != running.$first$(.$second)? {
                    self.$first$(.$second)? = running.$first$(.$second)?;
                    differed.push(concat!(stringify!($first) $(, ".", stringify!($second))?));
                }
            )*};
        }
        keep!(listen, service_from, http);
        keep!(limits.processes, limits.threads, limits.locks);
        keep!(limits.futexes, limits.ring_bytes);
        // A slip in the file must not open the daemon to everyone.
        if self.token_file.is_none() && running.token_file.is_some() {
            self.token_file.clone_from(&running.token_file);
            differed.push("token_file");
        }
        differed
    }
}
