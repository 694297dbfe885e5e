//! Installs what the incidents need, builds lockd, and runs the scorecard as root.

use anyhow::Result;
use xshell::{Shell, cmd};

use crate::{bench, conda, setup};

const PURPOSE: &str = "the incidents";

fn install_toolchains(sh: &Shell) -> Result<()> {
    setup::install(sh, PURPOSE, &["g++", "pkg-config", "python3-venv"])?;
    if cmd!(sh, "node --version").quiet().output().is_err() {
        setup::install(sh, PURPOSE, &["nodejs"])?;
    }
    Ok(())
}

fn install_servers(sh: &Shell) -> Result<()> {
    let libraries = ["libatomic1", "libjemalloc2", "liblzf1", "libssl3"];
    setup::install(sh, "Redis", &libraries)?;
    setup::unpack(sh, PURPOSE, "redis-tools")?;
    let libraries = ["libc-ares2", "libevent-2.1-7", "libpam0g", "libsystemd0"];
    setup::install(sh, "PgBouncer", &libraries)?;
    setup::unpack(sh, PURPOSE, "pgbouncer")?;
    conda::install(sh, "mongodb", &["mongodb=8.3"]).map(drop)
}

fn install_python_packages(sh: &Shell) -> Result<()> {
    let requirements = "testing/lockd-incidents/drivers/python/requirements.txt";
    let wanted = sh.read_file(requirements)?;
    let venv = setup::tools().join("incidents-venv");
    let stamp = venv.join("requirements.txt");
    if sh.read_file(&stamp).is_ok_and(|had| had == wanted) {
        return Ok(());
    }
    println!("Installing into {}, for {PURPOSE}", venv.display());
    cmd!(sh, "/usr/bin/python3 -m venv {venv}").run()?;
    cmd!(
        sh,
        "{venv}/bin/python -m pip install --quiet --no-deps --requirement {requirements}"
    )
    .run()?;
    Ok(sh.write_file(stamp, wanted)?)
}

/// `flags` are lockd-incidents's. A path among them is relative to where the user is.
pub fn incidents(sh: &Shell, flags: &[String]) -> Result<()> {
    cmd!(sh, "cargo build --locked -p lockd-incidents").run()?;
    let target = crate::target_dir();
    let harness = target.join("debug/lockd-incidents");
    let has_flag = |name| {
        flags
            .iter()
            .any(|flag| flag.split('=').next() == Some(name))
    };
    if has_flag("--help") || has_flag("-h") {
        return Ok(cmd!(sh, "{harness} {flags...}").quiet().run()?);
    }

    let packages = cmd!(sh, "{harness} --list-packages {flags...}").read()?;
    setup::install(sh, PURPOSE, &packages.lines().collect::<Vec<_>>())?;
    bench::install_programs(sh)?;
    install_toolchains(sh)?;
    install_servers(sh)?;
    install_python_packages(sh)?;
    if !has_flag("--lockd") {
        cmd!(sh, "cargo build --locked --release -p lockd").run()?;
    }

    let _here = sh.push_dir(std::env::current_dir()?);
    // As the user, whose compilers and caches these are.
    cmd!(
        sh,
        "{harness} --target-dir {target} --build-only {flags...}"
    )
    .run()?;
    let sudo = setup::sudo();
    // sudo resets the path, on which `java` and `node` are found.
    let path = sh.var("PATH")?;
    Ok(cmd!(
        sh,
        "env {sudo...} env PATH={path} {harness} --target-dir {target} {flags...}"
    )
    .quiet()
    .run()?)
}
