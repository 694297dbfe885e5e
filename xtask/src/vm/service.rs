//! The package on a small Debian system with real systemd and cgroup v2. `service.sh` is the test.

use anyhow::Result;
use xshell::{Shell, cmd};

use super::guest::{Kernel, PASSED, Series};
use crate::{package, setup, target_dir};

/// The system is unpacked into memory, where its files get their proper owners.
const BOOT: &str = "mount -t tmpfs -o mode=755 tmpfs /root
tar -xf /host/system.tar -C /root
cp /host/lockd.deb /host/lockd.tar.gz /host/lockd-lab /host/service.sh /root/opt/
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
        let packages = "--include=systemd,systemd-sysv,dbus,curl";
        cmd!(
            sh,
            "env {sudo...} mmdebstrap --quiet --variant=essential {packages} bookworm {partial}"
        )
        .run()?;
        std::fs::rename(partial, share.join("system.tar"))?;
    }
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
