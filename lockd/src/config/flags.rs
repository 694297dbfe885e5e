//! The flags that override the file.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use clap::Args;
use clap::builder::{OsStringValueParser, TypedValueParser};

use super::values::percentage;
use crate::model::text;
use crate::process::service::ServiceFrom;

#[derive(Debug, Args)]
pub struct Flags {
    /// Read settings from this TOML file, and again on SIGHUP. Flags override it
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Only check the file given with --config. This needs no privilege
    #[arg(long, requires = "config")]
    pub check: bool,
    /// The address to serve on. Port 0 picks a free one, which the log shows [default: 127.0.0.1:9747]
    #[arg(long, value_name = "ADDRESS")]
    pub listen: Option<SocketAddr>,
    /// Serve data only to clients that send the bearer token in this file
    #[arg(long, value_name = "FILE")]
    pub token_file: Option<PathBuf>,
    /// Take no more than this share of all CPUs, and estimate [default: 1% with --all, and otherwise exact]
    #[arg(long, value_name = "PERCENT", value_parser = percentage)]
    pub cpu_budget: Option<f64>,
    #[command(flatten)]
    pub targets: TargetFlags,
}

#[derive(Debug, Args)]
pub struct TargetFlags {
    /// Watch every process
    #[arg(long)]
    pub all: bool,
    /// Watch this process
    #[arg(long, value_name = "N")]
    pub pid: Vec<u32>,
    /// Watch every process that runs this file, now or later
    #[arg(long, value_name = "PATH")]
    pub exe: Vec<PathBuf>,
    /// Watch every process in or below this cgroup, such as /system.slice/nginx.service
    #[arg(long, value_name = "PATH")]
    pub cgroup: Vec<PathBuf>,
    /// Leave out this service, executable, folder or cgroup. `*` stands for any text, and commas separate several
    #[arg(long, value_name = "NAME", value_parser = OsStringValueParser::new().map(as_shown))]
    pub exclude: Vec<String>,
    /// Where the `service` label comes from [default: exe]
    #[arg(long, value_name = "SOURCE")]
    pub service_from: Option<ServiceFrom>,
}

/// A name that is not UTF-8 is matched in the form that lockd shows.
fn as_shown(name: OsString) -> String {
    (name.into_string()).unwrap_or_else(|name| text::clean(name.as_bytes()))
}
