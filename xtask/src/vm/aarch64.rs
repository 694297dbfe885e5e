//! The kernel tests in a whole aarch64 system: its kernel, its libc and its compiler.

use std::path::Path;

use anyhow::Result;
use xshell::Shell;

use super::guest::Kernel;
use super::kernels;
use crate::{cross, debian, root};

/// The guest is slow, so these are few. They need no x86-64 source, and no program but the guest's compiler.
const SUITES: [&str; 3] = ["counts::", "futex::", "holders::"];
const PACKAGES: &str =
    "linux-image-6.12-arm64,busybox-static,dash,coreutils,util-linux,gcc,g++,libc6-dev,libgcc-s1";

pub fn test(sh: &Shell, filters: &[String]) -> Result<()> {
    let system = debian::extract(sh, "bookworm", "arm64", PACKAGES)?;
    let kernel = Kernel::in_aarch64_system(sh, &system)?;
    // Optimised a little, since the guest is slow.
    let _quicker = sh.push_env("CARGO_PROFILE_DEV_OPT_LEVEL", "1");
    // For the cargo that builds the preload library.
    let _nested = sh.push_env("CARGO_UNSTABLE_BUILD_STD", "std,panic_abort");
    let build = "build --package=lockd --package=lockd-lab --package=lockd-e2e --bins --test=kernel \
                 --message-format=json-render-diagnostics";
    let built = cross::cargo(sh, build)?.read()?;
    let (system, checkout) = (system.display(), root().display());
    // The checkout keeps its path, which the tests were built with.
    let script = format!(
        "mkdir -p /writes/system /writes/system-work
mount -t overlay -o lowerdir=/host{system},upperdir=/writes/system,workdir=/writes/system-work overlay /root
mkdir -p /root{checkout} /root/proc /root/sys /root/dev /root/run /root/tmp /root/var/tmp
mount --bind /host{checkout} /root{checkout}
ln -s gcc /root/usr/bin/cc
ln -s g++ /root/usr/bin/c++
"
    ) + &kernels::script(&built, &cross::target_dir(), filters, &SUITES)?;
    println!("Linux {}:", kernel.release);
    kernel.boot(sh, Path::new("/"), &script, 5400)
}
