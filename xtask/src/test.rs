//! Runs the tests, part by part.

use std::thread;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use xshell::{Shell, cmd};

use crate::{ebpf, failures, setup};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Part {
    /// Every crate's own tests
    Unit,
    /// The locks and the lists under the loom model checker
    Loom,
    /// The lock library for aarch64, under qemu-user
    Aarch64,
    /// The interfaces and the recorders of the releases, against this tree
    Released,
    // After all that needs a build, since its test of `cargo install` makes the next one start over.
    /// The lockd binary against this kernel, as root
    Kernel,
    /// The dashboards against Grafana's types, and the alerts under promtool
    Dashboards,
}

/// Goes on after a part fails, so that one run shows every failure.
pub fn test(sh: &Shell, only: &[Part], filter: Option<&str>) -> Result<()> {
    let mut parts = Part::value_variants().to_vec();
    parts.retain(|part| only.is_empty() || only.contains(part));
    let failure = |part: Part, outcome: Result<()>| Some(format!("{part:?}: {:#}", outcome.err()?));
    let run = |&part: &Part| failure(part, run(sh, part, filter));
    let (first, later): (Vec<Part>, Vec<Part>) =
        parts.iter().partition(|&&part| part == Part::Unit);
    let mut failed = thread::scope(|scope| {
        scope.spawn(|| prepare_in_idle_time(&later));
        sh.set_var("LOCKD_EBPF_OBJECT", ebpf::build(sh)?);
        anyhow::Ok(Vec::from_iter(first.iter().filter_map(run)))
    })?;
    failed.extend(later.iter().filter_map(run));
    ensure!(failed.is_empty(), "tests failed\n{}", failed.join("\n"));
    Ok(())
}

fn run(sh: &Shell, part: Part, filter: Option<&str>) -> Result<()> {
    match part {
        Part::Unit => unit(sh),
        Part::Loom => loom(sh, &[]),
        Part::Aarch64 => aarch64(sh, &[]),
        Part::Dashboards => crate::dashboards::test(sh),
        Part::Kernel => kernel(sh, filter),
        Part::Released => released(sh),
    }
}

/// Installs and builds for later parts, since one installation or build often leaves a CPU idle. Each
/// part repeats these steps, and so meets any error itself.
fn prepare_in_idle_time(parts: &[Part]) -> Result<()> {
    // On Linux this is for one thread, and the processes that it starts.
    rustix::process::nice(19)?;
    let sh = Shell::new()?;
    sh.change_dir(crate::root());
    for part in parts.iter().rev() {
        match part {
            Part::Kernel => prepare_kernel(&sh)?,
            Part::Aarch64 => aarch64(&sh, &["--no-run", "--quiet"])?,
            Part::Loom => loom(&sh, &["--no-run", "--quiet"])?,
            Part::Unit | Part::Released | Part::Dashboards => {}
        }
    }
    Ok(())
}

/// The optional features that are linted and tested.
pub const FEATURES: &str = "lockd-sync/lock-api-04,lockd-sync/tokio,lockd-bench/c-peers";

/// Until the result is dropped, cargo builds for the model checker.
pub fn under_loom(sh: &Shell) -> [xshell::PushEnv<'_>; 2] {
    [
        sh.push_env("RUSTFLAGS", "--cfg loom"),
        sh.push_env("CARGO_TARGET_DIR", crate::target_dir().join("loom")),
    ]
}

/// All the tests and programs in one build, so that no dependency is compiled twice.
pub fn build(sh: &Shell) -> Result<()> {
    setup::install(
        sh,
        "the tests in C and C++",
        &[
            "gcc",
            "g++",
            "libc6-dev",
            "binutils",
            "libjemalloc2",
            "libck-dev",
        ],
    )?;
    Ok(cmd!(
        sh,
        "cargo build --locked --workspace --features {FEATURES} --bins --tests --examples"
    )
    .run()?)
}

fn unit(sh: &Shell) -> Result<()> {
    crate::musl::install_compiler(sh)?;
    setup::install(sh, "systemd-analyze", &["systemd"])?;
    build(sh)?;
    cmd!(
        sh,
        "cargo test --locked --workspace --exclude lockd-e2e --features {FEATURES} --no-fail-fast"
    )
    .run()?;
    Ok(cmd!(
        sh,
        "cargo test --locked -p lockd-sync --no-default-features --lib --test locks"
    )
    .run()?)
}

fn loom(sh: &Shell, flags: &[&str]) -> Result<()> {
    let _loom = under_loom(sh);
    cmd!(
        sh,
        "cargo test --locked --profile loom -p lockd-sync --no-default-features --test loom {flags...}"
    )
    .run()?;
    Ok(cmd!(
        sh,
        "cargo test --locked --profile loom -p lockd-lab --lib list::model {flags...}"
    )
    .run()?)
}

fn aarch64(sh: &Shell, flags: &[&str]) -> Result<()> {
    let tests = crate::cross::cargo(sh, "test -p lockd-sync --lib --test locks")?;
    Ok(tests.args(flags).run()?)
}

/// What the kernel tests need both here and in a guest.
pub fn install_for_kernel_tests(sh: &Shell) -> Result<()> {
    crate::musl::install_compiler(sh)?;
    setup::install(sh, "a file system that can hang", &["bindfs"])?;
    setup::unpack(sh, "promtool", "prometheus")
}

/// The program that shows that lockd needs no symbols.
pub fn build_stripped_subject(sh: &Shell) -> Result<()> {
    Ok(cmd!(
        sh,
        "cargo build --quiet --locked --profile stripped -p lockd-e2e --bin subject"
    )
    .run()?)
}

pub fn prepare_kernel(sh: &Shell) -> Result<()> {
    install_for_kernel_tests(sh)?;
    crate::bench::install_programs(sh)?;
    crate::musl::build_memcached(sh)?;
    crate::bench::install_servers_and_perf(sh)?;
    setup::install(
        sh,
        "the tests of symbols",
        &["debuginfod", "iproute2", "xz-utils"],
    )?;
    let php = [
        "libfcgi-bin",
        "libargon2-1",
        "libsodium23",
        "libapparmor1",
        "libsystemd0",
    ];
    setup::install(sh, "PHP's sessions", &php)?;
    setup::unpack(sh, "PHP's sessions", "php8.2-fpm")?;
    let viewers = [
        "chromium",
        "chromium-driver",
        "golang-go",
        "openssl",
        "tmux",
    ];
    setup::install(sh, "the tests of the outputs", &viewers)?;
    build_stripped_subject(sh)
}

fn kernel(sh: &Shell, filter: Option<&str>) -> Result<()> {
    prepare_kernel(sh)?;
    build(sh)?;
    // They take turns by themselves. With a thread each, those that can run together find each other.
    let filter = filter.unwrap_or_default();
    kernel_tests(sh, &[filter, "--skip", RELEASED, "--test-threads=256"])
}

/// The module of the kernel tests that belongs to [`Part::Released`].
const RELEASED: &str = "released::";

/// The kernel tests come first: while pinning, they save the report that the others read.
fn released(sh: &Shell) -> Result<()> {
    setup::install(sh, "the release's sources", &["git"])?;
    install_for_kernel_tests(sh)?;
    build(sh)?;
    let as_root = kernel_tests(sh, &[RELEASED]);
    let _built = sh.push_env("LOCKD_E2E_BINARIES_BUILT", "1");
    cmd!(
        sh,
        "cargo test --locked --workspace --features {FEATURES} --test released"
    )
    .run()?;
    as_root
}

/// Runs those that `filters` choose, after [`build`].
pub fn kernel_tests(sh: &Shell, filters: &[&str]) -> Result<()> {
    // Only the test binary runs as root. The build does not.
    let runner = setup::sudo()
        .map(|_| {
            [
                "--config",
                "target.'cfg(unix)'.runner = 'sudo --preserve-env'",
            ]
        })
        .into_iter()
        .flatten();
    let _built = sh.push_env("LOCKD_E2E_BINARIES_BUILT", "1");
    failures::run(cmd!(
        sh,
        "cargo test --locked --workspace --features {FEATURES} --test kernel {runner...} -- {filters...}"
    ))
}
