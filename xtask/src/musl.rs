//! Builds memcached against musl, as Alpine does, from Debian's source packages.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

use crate::setup;

/// Installs `musl-gcc`.
pub fn install_compiler(sh: &Shell) -> Result<()> {
    setup::install(sh, "the tests of musl", &["musl-tools"])
}

/// Puts `dynamic/memcached` and `static/memcached`, both stripped, in `target/tools/musl`, once.
pub fn build_memcached(sh: &Shell) -> Result<()> {
    install_compiler(sh)?;
    let output = setup::tools().join("musl");
    if output.exists() {
        return Ok(());
    }
    if !setup::has_apt(sh) {
        let output = output.display();
        println!(
            "There is no apt here. Build memcached with musl-gcc and strip it, as {output}/dynamic/memcached and as {output}/static/memcached"
        );
        return Ok(());
    }
    setup::install(sh, "building memcached", &["dpkg-dev", "make"])?;
    println!("Building into {}: memcached", output.display());
    let work = setup::tools().join("musl-build");
    sh.remove_path(&work)?;
    let _inside = sh.push_dir(sh.create_dir(&work)?);
    fetch_sources(sh, &work)?;

    let _compiler = sh.push_env("CC", "musl-gcc");
    let jobs = format!("-j{}", std::thread::available_parallelism()?);
    let libevent = source_folder(sh, "libevent-")?;
    {
        let _inside = sh.push_dir(&libevent);
        let options = "--quiet --disable-dependency-tracking --disable-shared --disable-openssl --disable-thread-support".split(' ');
        cmd!(sh, "./configure {options...} CFLAGS='-O2 -w'").run()?;
        // Debian patches Makefile.am, in a part that a static library does not use.
        let make = || cmd!(sh, "make --silent {jobs} AUTOMAKE=:").ignore_stdout();
        make().arg("include/event2/event-config.h").run()?;
        make().arg("libevent_core.la").run()?;
        // memcached asks for the whole library, and uses only its core.
        sh.copy_file(".libs/libevent_core.a", "libevent.a")?;
    }

    let _inside = sh.push_dir(source_folder(sh, "memcached-")?);
    let options =
        "--quiet --disable-dependency-tracking --disable-docs --disable-extstore".split(' ');
    cmd!(
        sh,
        "./configure {options...} --with-libevent={libevent} CFLAGS='-O2 -w'"
    )
    .run()?;
    let built = work.join("built");
    for (linking, flags) in [("dynamic", "-s"), ("static", "-static -s")] {
        cmd!(
            sh,
            "make --silent {jobs} memcached LDFLAGS=-L{libevent}' '{flags}"
        )
        .run()?;
        sh.copy_file("memcached", sh.create_dir(built.join(linking))?)?;
        sh.remove_path("memcached")?;
    }
    std::fs::rename(built, output)?;
    Ok(sh.remove_path(work)?)
}

/// Unpacks both packages in `work`, from the host's Debian mirror. apt gets a list of sources and a
/// state of its own there, so the host's stay as they are.
fn fetch_sources(sh: &Shell, work: &Path) -> Result<()> {
    setup::update(sh)?;
    let format = "deb-src [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $(REPO_URI) $(RELEASE) main";
    let mirrors = cmd!(
        sh,
        "apt-get indextargets --format {format} 'Label: Debian' 'Component: main'"
    )
    .read()?;
    let mut mirrors: Vec<_> = mirrors.lines().collect();
    mirrors.sort_unstable();
    mirrors.dedup();
    sh.write_file("sources.list", mirrors.join("\n") + "\n")?;
    sh.create_dir("lists/partial")?;
    let work = work.display();
    sh.write_file(
        "apt.conf",
        format!(
            r#"Dir::Etc::SourceList "{work}/sources.list";
Dir::Etc::SourceParts "-";
Dir::State::Lists "{work}/lists";
Dir::Cache "{work}";
APT::Sandbox::User "root";
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
"#
        ),
    )?;
    cmd!(sh, "apt-get -c apt.conf -qq update").run()?;
    Ok(
        cmd!(sh, "apt-get -c apt.conf -qq source libevent memcached")
            .ignore_stdout()
            .run()?,
    )
}

fn source_folder(sh: &Shell, prefix: &str) -> Result<PathBuf> {
    let is_it = |path: &PathBuf| {
        let name = path.file_name().unwrap_or_default();
        path.is_dir() && name.to_string_lossy().starts_with(prefix)
    };
    let folder = sh.read_dir(".")?.into_iter().find(is_it);
    folder.with_context(|| format!("apt-get unpacked no {prefix}* folder"))
}
