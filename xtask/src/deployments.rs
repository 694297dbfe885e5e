//! Runs the kernel tests of the chart, the image and the tarball.

use anyhow::Result;
use xshell::Shell;

use crate::{conda, package, setup, test};

pub fn test(sh: &Shell) -> Result<()> {
    let programs = [
        "etcd",
        "kubernetes-server",
        "kubernetes-client",
        "kubernetes-helm",
    ];
    conda::install(sh, "kubernetes", &programs)?;
    setup::install(sh, "containers", &["runc", "umoci", "openssl"])?;
    package::package(sh)?;
    test::build(sh)?;
    test::kernel_tests(sh, &["deployments::", "--ignored", "--nocapture"])
}
