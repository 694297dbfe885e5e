//! The project's commands: `cargo xtask <command>`. Each installs what it needs first.

mod bench;
mod conda;
mod cross;
mod dashboards;
mod debian;
mod demo;
mod deployments;
mod ebpf;
mod failures;
mod incidents;
mod lint;
mod matrix;
mod musl;
mod package;
mod relay;
mod setup;
mod simulate;
mod soak;
mod stamp;
mod surveyed;
mod test;
mod vm;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;
use xshell::Shell;

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Command {
    /// Build lockd, profile ripgrep and an oversubscribed lab run, and show what was found
    Demo {
        /// Go on serving until Ctrl-C
        #[arg(long)]
        keep: bool,
    },
    /// Install what the tests need, rebuild the eBPF object, and run every test
    Test {
        /// Run only these parts
        parts: Vec<test::Part>,
        /// Of the part `kernel`, run only the tests whose names have this in them
        #[arg(long)]
        filter: Option<String>,
    },
    /// Run the kernel tests of accuracy under a CPU budget
    Surveyed {
        /// Run the kernel tests whose names have this in them instead
        filter: Option<String>,
    },
    /// Test the Go, Python, Java and PostgreSQL sources on the versions that conda-forge has
    Matrix {
        /// Run only these
        runtimes: Vec<matrix::Runtime>,
        /// Run only the tests whose names have this in them
        #[arg(long)]
        filter: Option<String>,
    },
    /// Run tests in QEMU guests
    #[command(subcommand)]
    Vm(vm::Suite),
    /// Count the locks' coherence traffic on 1 to 256 simulated CPUs
    #[command(disable_help_flag = true)]
    Simulate {
        /// Flags for lockd-sim
        #[arg(allow_hyphen_values = true)]
        flags: Vec<String>,
    },
    /// Install what the benchmarks need, build them, and measure what lockd costs
    #[command(disable_help_flag = true)]
    Bench {
        /// See `cargo xtask bench --help`
        #[arg(allow_hyphen_values = true)]
        flags: Vec<String>,
    },
    /// Stage incidents in real software, and score what lockd says of them
    #[command(disable_help_flag = true)]
    Incidents {
        /// See `cargo xtask incidents --help`
        #[arg(allow_hyphen_values = true)]
        flags: Vec<String>,
    },
    /// Check formatting, and run clippy on all code with warnings denied
    Lint,
    /// Rebuild the committed eBPF object and its stamp
    BuildEbpf,
    /// Rewrite dashboards/grafana from dashboards/source
    Dashboards,
    /// Put a daemon through many processes and threads, and check that it stays flat
    Soak {
        /// Run only this one
        #[arg(value_parser = ["churn", "whole_host", "files"])]
        which: Option<String>,
    },
    /// Build a .deb, a tarball and a container image in target/package
    Package,
    /// Test the Helm chart against an API server, the image under runc, and the tarball on Debian 11
    Deployments,
}

/// The top of the checkout.
fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .parent()
        .expect("xtask is inside the workspace")
}

fn target_dir() -> PathBuf {
    root().join(std::env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into()))
}

fn run(command: Command) -> anyhow::Result<()> {
    let sh = Shell::new()?;
    sh.change_dir(root());
    match command {
        Command::Demo { keep } => demo::demo(&sh, keep),
        Command::Test { parts, filter } => test::test(&sh, &parts, filter.as_deref()),
        Command::Matrix { runtimes, filter } => matrix::test(&sh, &runtimes, filter.as_deref()),
        Command::Surveyed { filter } => surveyed::test(&sh, filter.as_deref()),
        Command::Vm(suite) => vm::vm(&sh, suite),
        Command::Simulate { flags } => simulate::simulate(&sh, &flags),
        Command::Bench { flags } => bench::bench(&sh, &flags),
        Command::Incidents { flags } => incidents::incidents(&sh, &flags),
        Command::Package => package::package(&sh).map(drop),
        Command::Deployments => deployments::test(&sh),
        Command::Lint => lint::lint(&sh),
        Command::Dashboards => dashboards::write(&sh),
        Command::Soak { which } => soak::soak(&sh, &which.unwrap_or_default()),
        Command::BuildEbpf => ebpf::commit(&sh),
    }
}

fn main() -> ExitCode {
    // What cargo has set for this program would make the build scripts of others run again.
    for (name, _) in std::env::vars_os() {
        let is_own = |start| name.to_string_lossy().starts_with(start);
        if is_own("CARGO_PKG_") || is_own("CARGO_MANIFEST_") {
            // SAFETY: there is no other thread yet.
            unsafe { std::env::remove_var(name) };
        }
    }
    run(Command::parse()).map_or_else(
        |error| {
            eprintln!("xtask: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
