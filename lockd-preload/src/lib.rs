//! The `LD_PRELOAD` library that shows a program's pthread locks to lockd.
//!
//! Each function in `wrap` stands in front of glibc's. It tries the lock once, leaves any sleeping
//! to glibc, and tells [`lockd_probe`] what happened. `docs/preload.md` is the manual.
//!
//! Any of this code may run inside `malloc`, inside the loader, or before `main`. So none of it
//! allocates, takes a lock, panics, changes `errno` or writes to a lock what glibc would not.

#[cfg(not(all(
    target_env = "gnu",
    any(target_arch = "x86_64", target_arch = "aarch64")
)))]
compile_error!("lockd-preload wraps glibc on x86-64 and AArch64 only");

mod acquire;
#[cfg_attr(target_arch = "x86_64", path = "arch/x86_64.rs")]
#[cfg_attr(target_arch = "aarch64", path = "arch/aarch64.rs")]
mod arch;
mod latest;
mod loader;
mod lock;
mod names;
mod release;
mod wrap;

/// The library is linked to start before all others, so no sandbox is in place yet. A lock that is
/// taken even earlier is recorded all the same.
#[used]
#[unsafe(link_section = ".init_array")]
static START: extern "C" fn() = {
    extern "C" fn start() {
        names::start();
        wrap::start();
    }
    start
};
