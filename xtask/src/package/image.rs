//! The container image, as an OCI archive: lockd and the builder's C library, and nothing else.

use std::path::{Path, PathBuf};

use anyhow::Result;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use xshell::{Shell, cmd};

use super::VERSION;

const MEDIA: &str = "application/vnd.oci.image";
const SAME_EACH_TIME: [&str; 5] = [
    "--sort=name",
    "--owner=0",
    "--group=0",
    "--numeric-owner",
    "--mtime=@0",
];

/// `prefix` has the files of the package.
pub fn build(sh: &Shell, prefix: &Path, out: &Path) -> Result<PathBuf> {
    let scratch = sh.create_temp_dir()?;
    let layout = sh.create_dir(scratch.path().join("layout"))?;
    let layer = layer(sh, prefix, &sh.create_dir(scratch.path().join("root"))?)?;
    let layer = add(sh, &layout, "layer.v1.tar", &layer)?;
    let config = json!({
        "architecture": cmd!(sh, "dpkg --print-architecture").read()?,
        "os": "linux",
        "config": {"Entrypoint": ["/usr/bin/lockd"], "Cmd": ["serve", "--all"], "Env": ["PATH=/usr/bin"]},
        "rootfs": {"type": "layers", "diff_ids": [layer["digest"]]},
    });
    let manifest = json!({
        "schemaVersion": 2,
        "mediaType": format!("{MEDIA}.manifest.v1+json"),
        "config": add(sh, &layout, "config.v1+json", config.to_string().as_bytes())?,
        "layers": [layer],
    });
    let mut manifest = add(
        sh,
        &layout,
        "manifest.v1+json",
        manifest.to_string().as_bytes(),
    )?;
    manifest["annotations"] = json!({
        "org.opencontainers.image.ref.name": VERSION,
        "io.containerd.image.name": format!("localhost/lockd:{VERSION}"),
    });
    let index = json!({"schemaVersion": 2, "manifests": [manifest]});
    sh.write_file(layout.join("index.json"), index.to_string())?;
    sh.write_file(
        layout.join("oci-layout"),
        r#"{"imageLayoutVersion":"1.0.0"}"#,
    )?;
    let archive = out.join(format!("lockd-{VERSION}.oci.tar"));
    cmd!(
        sh,
        "tar --create --file {archive} {SAME_EACH_TIME...} -C {layout} oci-layout index.json blobs"
    )
    .quiet()
    .run()?;
    Ok(archive)
}

fn layer(sh: &Shell, prefix: &Path, root: &Path) -> Result<Vec<u8>> {
    let lockd = prefix.join("bin/lockd");
    sh.copy_file(&lockd, sh.create_dir(root.join("usr/bin"))?)?;
    let notices = sh.create_dir(root.join("usr/share/doc/lockd"))?;
    for name in ["copyright", "LICENSE-APACHE", "LICENSE-MIT"] {
        sh.copy_file(prefix.join("share/doc/lockd").join(name), &notices)?;
    }
    let linked = cmd!(sh, "ldd {lockd}").read()?;
    let libraries = (linked.split_whitespace()).filter(|word| word.starts_with('/'));
    let theirs = ["libc6", "libgcc-s1"].map(|name| format!("/usr/share/doc/{name}/copyright"));
    for step in [
        cmd!(
            sh,
            "cp --parents --dereference {libraries...} {theirs...} {root}"
        ),
        cmd!(sh, "chmod --recursive u=rwX,go=rX {root}"),
    ] {
        step.quiet().run()?;
    }
    let pack = cmd!(sh, "tar --create {SAME_EACH_TIME...} -C {root} .");
    Ok(pack.output()?.stdout)
}

/// Stores a blob, and returns its descriptor.
fn add(sh: &Shell, layout: &Path, kind: &str, bytes: &[u8]) -> Result<Value> {
    let sum = format!("{:x}", Sha256::digest(bytes));
    sh.write_file(layout.join("blobs/sha256").join(&sum), bytes)?;
    Ok(json!({
        "mediaType": format!("{MEDIA}.{kind}"),
        "digest": format!("sha256:{sum}"),
        "size": bytes.len(),
    }))
}
