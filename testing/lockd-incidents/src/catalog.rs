//! The incidents, as `incidents.toml` describes them.

use std::path::{Path, PathBuf};
use std::{fmt, fs};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use serde::Deserialize;

use crate::backend::Backend;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Stage {
    Sick,
    Healthy,
}

impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Sick => "sick",
            Self::Healthy => "healthy",
        })
    }
}

/// One entry. The head of `incidents.toml` explains the keys.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Incident {
    pub name: String,
    driver: PathBuf,
    #[serde(default)]
    pub arguments: Vec<String>,
    #[serde(default)]
    pub packages: Vec<String>,
    #[serde(default)]
    pub libraries: Vec<String>,
    #[serde(default)]
    pub backends: Vec<Backend>,
    #[serde(default)]
    pub problems: Vec<String>,
    pub waiter: Option<String>,
    pub keeper: Option<String>,
    #[serde(default)]
    pub incomplete: bool,
}

impl Incident {
    pub fn has(&self, stage: Stage) -> bool {
        stage == Stage::Healthy || self.incomplete || !self.problems.is_empty()
    }

    pub fn source(&self) -> PathBuf {
        drivers().join(&self.driver)
    }

    /// The folder of the driver's language, which also has the modules that drivers share.
    pub fn language_folder(&self) -> PathBuf {
        drivers().join(self.driver.iter().next().unwrap_or_default())
    }
}

fn drivers() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("drivers")
}

/// The incidents whose names contain one of `filters`, or all if there is no filter.
pub fn select(filters: &[String]) -> Result<Vec<Incident>> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Catalog {
        incident: Vec<Incident>,
    }

    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("incidents.toml");
    let unreadable = || format!("cannot read {}", path.display());
    let text = fs::read_to_string(&path).with_context(unreadable)?;
    let catalog: Catalog = toml::from_str(&text).with_context(unreadable)?;
    let mut incidents = catalog.incident;
    for filter in filters {
        let is_used = incidents.iter().any(|each| each.name.contains(filter));
        ensure!(is_used, "no incident has `{filter}` in its name");
    }
    if !filters.is_empty() {
        incidents.retain(|each| filters.iter().any(|filter| each.name.contains(filter)));
    }
    Ok(incidents)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::select;

    #[test]
    fn each_incident_has_a_driver_and_a_name_of_its_own() {
        let mut names = HashSet::new();
        for incident in select(&[]).unwrap() {
            assert!(incident.source().is_file(), "{}", incident.name);
            assert!(names.insert(incident.name.clone()), "{}", incident.name);
        }
    }
}
