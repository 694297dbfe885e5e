//! Compiles the contenders that are written in C.

fn main() {
    println!("cargo::rerun-if-changed=src/worker/peers.c");
    println!("cargo::rerun-if-changed=src/worker/loops.h");
    #[cfg(feature = "c-peers")]
    if let Err(error) = cc::Build::new()
        .file("src/worker/peers.c")
        // What rustc does in a release build.
        .opt_level(3)
        .flag("-falign-loops=16")
        .try_compile("peers")
    {
        println!("cargo::error=the C peers need a C compiler and the package libck-dev: {error}");
    }
}
