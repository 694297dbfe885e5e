//! The `lockd` binary against the real kernel. One test binary, so that its tests take turns.

mod benchmarks;
mod binaries;
mod budget;
mod commands;
mod config;
mod counts;
mod dashboards;
#[cfg(target_arch = "x86_64")]
mod databases;
mod deployments;
mod diagnosis;
mod exposure;
mod followers;
mod futex;
mod holders;
mod hosts;
mod hung;
mod install;
mod libcs;
mod long_holds;
mod losses;
mod memcached;
#[cfg(target_arch = "x86_64")]
mod musl_stacks;
mod native;
mod old_kernels;
mod outputs;
mod preload;
mod real_programs;
mod recording;
mod recovery;
mod released;
mod robustness;
#[cfg(target_arch = "x86_64")]
mod rules;
#[cfg(target_arch = "x86_64")]
mod runtimes;
mod sandbox;
mod secrets;
mod serve;
mod shares;
mod soak;
mod sources;
mod stacks;
mod stalls;
mod steal;
mod stuck;
mod symbols;
mod systemd;
mod tasks;
#[cfg(target_arch = "x86_64")]
mod threads;
mod verdict;
mod whole_host;

use lockd_e2e::{Figures, assert_seconds_near, less_steal};

lockd_e2e::ignore_all_without_root!();

const KINDS: [&str; 5] = ["tas", "ttas", "ticket", "mcs", "mutex"];

/// Compares a lock's holder off-CPU time with the truth under `prefix`. The thread's CPU clock also
/// stops while a hypervisor steals the CPU, which is no switch.
#[track_caller]
fn assert_offcpu(lock: &Figures, truth: &Figures, prefix: &str) {
    let [offcpu, steal] = ["offcpu", "steal"].map(|key| truth.seconds(&format!("{prefix}{key}")));
    assert_seconds_near(
        &format!("{} off CPU", lock.text("kind")),
        lock.seconds("holder_offcpu_seconds"),
        (less_steal(offcpu, steal), offcpu),
        5.0,
    );
}

/// Checks the lock of an `obedient` subject that has taken it `naps` times. Only the kernel knows of
/// the time asleep, so the subject has had room in its maps.
#[track_caller]
fn assert_naps_seen(lock: &Figures, naps: u64) {
    assert_eq!(lock.count("acquisitions"), naps);
    let asleep = lock.seconds("holder_offcpu_seconds");
    assert!(asleep > naps as f64 * 0.005, "{lock:?}");
}
