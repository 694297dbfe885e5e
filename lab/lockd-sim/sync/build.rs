//! Chooses the simulated side of `lockd-sync/src/machine`.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-cfg=simulated");
    // The sources name features of the real package, which are always off here.
    println!("cargo::rustc-check-cfg=cfg(feature, values(any()))");
}
