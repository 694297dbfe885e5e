//! What a daemon uses, by the kernel's own accounts.

use std::collections::HashMap;
use std::fs;

use anyhow::{Context, Result, ensure};

/// Of all its threads, living or not. `/proc` has this only in ticks.
pub fn cpu_seconds(pid: u32) -> Result<f64> {
    let (mut clock, mut time) = (0, libc::timespec::default());
    // SAFETY: both pointers are to live locals.
    let read = unsafe {
        libc::clock_getcpuclockid(pid as _, &mut clock) == 0
            && libc::clock_gettime(clock, &mut time) == 0
    };
    ensure!(read, "cannot read lockd's CPU clock");
    Ok(time.tv_sec as f64 + time.tv_nsec as f64 / 1e9)
}

/// The sum of a figure over its maps and programs, each once however many descriptors it has.
pub fn in_kernel(pid: u32, key: &str) -> Result<u64> {
    let mut objects = HashMap::new();
    for entry in fs::read_dir(format!("/proc/{pid}/fdinfo"))? {
        // The socket of the last scrape may be closing.
        let info = fs::read_to_string(entry?.path()).unwrap_or_default();
        let id = (field(&info, "map_id:"), field(&info, "prog_id:"));
        objects.extend(field(&info, key).map(|figure| (id, figure)));
    }
    ensure!(!objects.is_empty(), "lockd holds nothing with a {key}");
    Ok(objects.values().sum())
}

/// In MB.
pub struct Memory {
    pub resident: f64,
    peak: f64,
    /// Of its maps and programs.
    pub kernel: f64,
}

impl Memory {
    pub fn peak_with_maps(&self) -> f64 {
        self.peak + self.kernel
    }
}

pub fn memory(pid: u32) -> Result<Memory> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let of = |key| Some(field(&status, key)? as f64 * 1024.0 / 1e6);
    Ok(Memory {
        resident: of("VmRSS:").context("lockd has exited")?,
        peak: of("VmHWM:").context("lockd has exited")?,
        kernel: in_kernel(pid, "memlock:")? as f64 / 1e6,
    })
}

fn field(text: &str, key: &str) -> Option<u64> {
    let value = text.lines().find_map(|line| line.strip_prefix(key))?;
    value.split_whitespace().next()?.parse().ok()
}
