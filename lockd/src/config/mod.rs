//! The settings of `lockd serve`: the defaults, then the file, then the flags.

mod encoding;
mod flags;
mod http;
mod parse;
mod rules;
mod tables;
#[cfg(test)]
mod tests;
mod values;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
pub use encoding::read_text;
pub use flags::Flags;
pub use http::HttpLimits;
use lockd_common::selectors::EXES;
use serde::Deserialize;

use self::tables::{LimitsTable, TargetsTable, ThresholdsTable};
use crate::diagnosis::Thresholds;
use crate::engine::Settings;
use crate::model::limits::Limits;
use crate::model::rules::Rule;
use crate::process::select::Selectors;
use crate::process::service::ServiceFrom;
use crate::sources::Switches;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    #[serde(deserialize_with = "values::address")]
    pub listen: SocketAddr,
    #[serde(deserialize_with = "values::optional_path")]
    pub token_file: Option<PathBuf>,
    pub service_from: ServiceFrom,
    #[serde(deserialize_with = "values::names")]
    pub polling: Vec<String>,
    #[serde(with = "TargetsTable")]
    pub targets: Selectors,
    #[serde(deserialize_with = "tables::switches")]
    pub sources: Switches,
    #[serde(with = "LimitsTable")]
    pub limits: Limits,
    pub http: HttpLimits,
    #[serde(with = "ThresholdsTable")]
    pub thresholds: Thresholds,
    #[serde(deserialize_with = "rules::list")]
    pub rules: Vec<Rule>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 9747).into(),
            token_file: None,
            service_from: ServiceFrom::default(),
            polling: Vec::new(),
            targets: Selectors::default(),
            sources: Switches::default(),
            limits: Limits::default(),
            http: HttpLimits::default(),
            thresholds: Thresholds::default(),
            rules: Vec::new(),
        }
    }
}

impl Config {
    /// The defaults, if there is no file.
    pub fn read(path: Option<&Path>) -> Result<Self> {
        let Some(path) = path else {
            return Ok(Self::default());
        };
        let config = read_text(path).and_then(|text| Ok(parse::parse(&text)?));
        config.with_context(|| path.display().to_string())
    }

    pub fn load(flags: &Flags) -> Result<Self> {
        let file = Self::read(flags.config.as_deref())?;
        let config = file.overridden_by(flags);
        ensure!(
            config.targets.exes.len() <= EXES as usize,
            "targets.exes: lockd follows at most {EXES} executables; select a cgroup instead"
        );
        Ok(config)
    }

    fn overridden_by(self, flags: &Flags) -> Self {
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

    /// The part that is the engine's.
    pub fn settings(&self) -> Settings {
        Settings {
            selectors: self.targets.clone(),
            service_from: self.service_from,
            sources: self.sources.clone(),
            limits: self.limits.clone(),
            thresholds: self.thresholds,
            polling: self.polling.clone(),
            rules: self
                .rules
                .iter()
                .cloned()
                .chain(rules::built_in())
                .collect(),
        }
    }

    /// Puts back what a running daemon cannot change, and returns the keys that differed.
    pub fn keep_fixed(&mut self, running: &Self) -> Vec<&'static str> {
        let mut differed = Vec::new();
        macro_rules! keep {
            ($($first:ident $(.$second:ident)?),*) => {$(
                if self.$first$(.$second)? != running.$first$(.$second)? {
                    self.$first$(.$second)?.clone_from(&running.$first$(.$second)?);
                    differed.push(concat!(stringify!($first) $(, ".", stringify!($second))?));
                }
            )*};
        }
        keep!(listen, service_from, sources, http);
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
