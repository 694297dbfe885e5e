//! The tests of the language runtimes and of PostgreSQL, on the versions that conda-forge has.

use std::path::PathBuf;

use anyhow::Result;
use clap::ValueEnum;
use xshell::Shell;

use crate::conda;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Runtime {
    Go,
    Python,
    Java,
    Postgres,
}

impl Runtime {
    /// The variable that the tests read, the package, its program, and its versions.
    fn row(
        self,
    ) -> (
        &'static str,
        &'static str,
        &'static str,
        &'static [&'static str],
    ) {
        match self {
            Self::Go => (
                "LOCKD_E2E_GO",
                "go-nocgo",
                "bin/go",
                &["1.20", "1.21", "1.22", "1.23", "1.24", "1.25", "1.26"],
            ),
            Self::Python => (
                "LOCKD_E2E_PYTHON",
                "python",
                "bin/python",
                &["3.11", "3.12", "3.13", "3.14", "3.15"],
            ),
            Self::Postgres => (
                "LOCKD_E2E_POSTGRES",
                "postgresql",
                "bin",
                &["14", "16", "17", "18"],
            ),
            Self::Java => (
                "LOCKD_E2E_JAVA",
                "openjdk",
                "lib/jvm/bin/java",
                &["21", "25"],
            ),
        }
    }
}

pub fn test(sh: &Shell, only: &[Runtime], filter: Option<&str>) -> Result<()> {
    for &runtime in Runtime::value_variants() {
        let (variable, package, program, versions) = runtime.row();
        let wanted = versions
            .iter()
            .filter(|_| only.is_empty() || only.contains(&runtime));
        let programs = wanted.map(|version| Ok(install(sh, package, version)?.join(program)));
        sh.set_var(
            variable,
            std::env::join_paths(programs.collect::<Result<Vec<_>>>()?)?,
        );
    }
    crate::bench::install_programs(sh)?;
    crate::test::build(sh)?;
    let filters = filter.map_or(vec!["runtimes::", "databases::postgres"], |filter| {
        vec![filter]
    });
    let flags = [
        "--include-ignored",
        "--nocapture",
        "--test-threads=1",
        "--skip",
        "runtimes::servers",
    ];
    crate::test::kernel_tests(sh, &[&filters[..], &flags[..]].concat())
}

fn install(sh: &Shell, package: &str, version: &str) -> Result<PathBuf> {
    let wanted = format!("{package}={version}");
    conda::install(sh, &format!("{package}-{version}"), &[&wanted])
}
