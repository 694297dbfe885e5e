//! The package on a small Debian system with real systemd and cgroup v2. `service.sh` is the test.

use std::path::PathBuf;

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

use super::guest::{Kernel, PASSED, Series};
use crate::{package, setup, target_dir};

const RELEASED: &str = "b07f87a";

/// The system is unpacked into memory, where its files get their proper owners.
const BOOT: &str = "mount -t tmpfs -o mode=755 tmpfs /root
tar -xf /host/system.tar -C /root
cp /host/*.deb /host/lockd.tar.gz /host/lockd-lab /host/locks /host/service.sh /root/opt/
cp /host/test.service /root/etc/systemd/system/
echo 0123456789abcdef0123456789abcdef > /root/etc/machine-id
exec switch_root /root /lib/systemd/systemd --unit=test.service --show-status=no
";

pub fn test(sh: &Shell, series: Series) -> Result<()> {
    let (kernel, [deb, tarball]) = (Kernel::fetch(sh, series)?, package::package(sh)?);
    cmd!(sh, "cargo build --locked -p lockd-lab").run()?;
    let share = sh.create_dir(target_dir().join("vm"))?;
    if !share.join("system.tar").exists() {
        setup::install(sh, "the guest's system", &["mmdebstrap"])?;
        let (sudo, partial) = (setup::sudo(), share.join("partial.tar"));
        let packages = "--include=systemd,systemd-sysv,dbus,curl,jq,postgresql";
        cmd!(
            sh,
            "env {sudo...} mmdebstrap --quiet --variant=essential {packages} bookworm {partial}"
        )
        .run()?;
        std::fs::rename(partial, share.join("system.tar"))?;
    }
    sh.copy_file(released_package(sh)?, share.join("released.deb"))?;
    setup::install(sh, "a Go program", &["golang-go"])?;
    cmd!(
        sh,
        "go build -o {share}/locks testing/lockd-e2e/programs/go/locks.go"
    )
    .env("CGO_ENABLED", "0")
    .run()?;
    sh.copy_file(deb, share.join("lockd.deb"))?;
    sh.copy_file(tarball, share.join("lockd.tar.gz"))?;
    sh.copy_file(target_dir().join("debug/lockd-lab"), &share)?;
    sh.copy_file("xtask/src/vm/service.sh", &share)?;
    let unit = format!(
        "[Unit]
SuccessAction=poweroff-immediate
FailureAction=poweroff-immediate
[Service]
ExecStart=sh -c 'bash /opt/service.sh && echo {PASSED}'
StandardOutput=tty
"
    );
    sh.write_file(share.join("test.service"), unit)?;
    kernel.boot(sh, &share, BOOT, 1800)
}

/// Built from its own sources, by its own command.
fn released_package(sh: &Shell) -> Result<PathBuf> {
    let source = sh.create_dir(target_dir().join("vm-released"))?;
    let find = || {
        let files = sh.read_dir(source.join("target/package")).ok()?;
        (files.into_iter()).find(|file| file.extension() == Some("deb".as_ref()))
    };
    if find().is_none() {
        let archive = cmd!(sh, "git archive {RELEASED}").output()?.stdout;
        cmd!(sh, "tar -x -C {source}").stdin(archive).run()?;
        let _inside = sh.push_dir(&source);
        // Only its packaging is tested, so it is built the quickest way.
        cmd!(sh, "cargo xtask package")
            .env("CARGO_TARGET_DIR", source.join("target"))
            .env("CARGO_PROFILE_RELEASE_OPT_LEVEL", "1")
            .env("CARGO_PROFILE_PRELOAD_OPT_LEVEL", "3")
            .run()?;
    }
    find().context("the release built no package")
}
