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
pub use flags::{Flags, TargetFlags};
pub use http::HttpLimits;
use lockd_common::selectors::EXES;
use serde::Deserialize;
pub use values::percentage;

use self::tables::{KubernetesTable, LimitsTable, NamesTable, TargetsTable, ThresholdsTable};
use crate::diagnosis::Thresholds;
use crate::engine::Settings;
use crate::model::limits::Limits;
use crate::model::rules::{Origin, Rule};
use crate::model::text::mask::{self, Masks};
use crate::process::pods::Api;
use crate::process::select::Selectors;
use crate::process::service::ServiceFrom;
use crate::sources::Switches;

/// What holds when every process is watched, unless it is set.
const CPU_BUDGET_OF_ALL: f64 = 0.01;
const SAMPLES_OF_ALL: usize = 5000;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    #[serde(deserialize_with = "values::address")]
    pub listen: SocketAddr,
    #[serde(deserialize_with = "values::optional_path")]
    pub token_file: Option<PathBuf>,
    #[serde(deserialize_with = "values::optional_path")]
    pub certificate_file: Option<PathBuf>,
    #[serde(deserialize_with = "values::optional_path")]
    pub key_file: Option<PathBuf>,
    pub service_from: ServiceFrom,
    #[serde(deserialize_with = "values::optional_share")]
    pub cpu_budget: Option<f64>,
    #[serde(deserialize_with = "values::names")]
    pub polling: Vec<String>,
    pub built_in_rules: bool,
    #[serde(with = "TargetsTable")]
    pub targets: Selectors,
    #[serde(deserialize_with = "tables::switches")]
    pub sources: Switches,
    #[serde(with = "LimitsTable")]
    pub limits: Limits,
    #[serde(with = "NamesTable")]
    pub names: Masks,
    pub http: HttpLimits,
    #[serde(with = "KubernetesTable")]
    pub kubernetes: Api,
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
            certificate_file: None,
            key_file: None,
            cpu_budget: None,
            service_from: ServiceFrom::default(),
            polling: Vec::new(),
            built_in_rules: true,
            targets: Selectors::default(),
            sources: Switches::default(),
            limits: Limits::default(),
            names: Masks::default(),
            http: HttpLimits::default(),
            kubernetes: Api::default(),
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
        ensure!(
            config.certificate_file.is_some() == config.key_file.is_some(),
            "TLS needs both certificate_file and key_file; set the other too"
        );
        Ok(config)
    }

    fn overridden_by(self, flags: &Flags) -> Self {
        Self {
            listen: flags.listen.unwrap_or(self.listen),
            token_file: flags.token_file.clone().or(self.token_file.clone()),
            cpu_budget: flags.cpu_budget.or(self.cpu_budget),
            ..self.with_targets(&flags.targets)
        }
    }

    pub fn with_targets(mut self, flags: &TargetFlags) -> Self {
        self.targets.exclude.extend_from_slice(&flags.exclude);
        let selectors = Selectors {
            all: flags.all,
            pids: flags.pid.clone(),
            exes: flags.exe.clone(),
            cgroups: flags.cgroup.clone(),
            exclude: self.targets.exclude.clone(),
        };
        // As a whole: whoever names a process on the command line expects to see no other.
        if !selectors.is_empty() {
            self.targets = selectors;
        }
        self.service_from = flags.service_from.unwrap_or(self.service_from);
        self
    }

    /// The part that is the engine's.
    pub fn settings(&self) -> Settings {
        let all = self.targets.all;
        Settings {
            selectors: self.targets.clone(),
            service_from: self.service_from,
            kubernetes: self.kubernetes.clone(),
            sources: self.sources.clone(),
            cpu_budget: self.cpu_budget.or(all.then_some(CPU_BUDGET_OF_ALL)),
            limits: Limits {
                samples: self.limits.samples.or(all.then_some(SAMPLES_OF_ALL)),
                ..self.limits.clone()
            },
            names: self.names.clone(),
            thresholds: self.thresholds,
            polling: Vec::from_iter(self.polling.iter().map(|name| mask::function(name))),
            rules: self
                .rules
                .iter()
                .cloned()
                .chain(
                    rules::built_in()
                        .filter(|rule| self.built_in_rules || rule.origin == Origin::Platform),
                )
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
        keep!(
            listen,
            certificate_file,
            key_file,
            service_from,
            kubernetes,
            sources,
            names,
            http
        );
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
