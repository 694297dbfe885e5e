//! What a daemon uses, by the kernel's own accounts.

use std::collections::{HashMap, HashSet};
use std::fs;

use anyhow::{Context, Result, ensure};
use aya::programs::{ProgramInfo, ProgramType, loaded_programs};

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

/// What the kernel says of its maps and programs, each once however many descriptors it has.
fn objects(pid: u32) -> Result<impl Iterator<Item = String>> {
    let mut objects = HashMap::new();
    for entry in fs::read_dir(format!("/proc/{pid}/fdinfo"))? {
        // The socket of the last scrape may be closing.
        let info = fs::read_to_string(entry?.path()).unwrap_or_default();
        if field(&info, "memlock:").is_some() {
            objects.insert((field(&info, "map_id:"), field(&info, "prog_id:")), info);
        }
    }
    ensure!(!objects.is_empty(), "lockd holds no map and no program");
    Ok(objects.into_values())
}

/// The run time of its hooks, while the kernel keeps statistics. That of the programs which the daemon runs itself
/// is in its [CPU time](cpu_seconds).
pub fn hooks_seconds(pid: u32) -> Result<f64> {
    let is_daemons = |program: &ProgramInfo| {
        program.name_as_str() == Some("survey")
            || program.program_type() == ProgramType::RawTracePoint.into()
    };
    let hooks = loaded_programs()
        .flatten()
        .filter(|program| !is_daemons(program));
    let hooks = HashSet::<u64>::from_iter(hooks.map(|program| program.id().into()));
    let own =
        objects(pid)?.filter(|info| field(info, "prog_id:").is_some_and(|id| hooks.contains(&id)));
    Ok(own
        .filter_map(|info| field(&info, "run_time_ns:"))
        .sum::<u64>() as f64
        / 1e9)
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
        kernel: objects(pid)?
            .filter_map(|info| field(&info, "memlock:"))
            .sum::<u64>() as f64
            / 1e6,
    })
}

fn field(text: &str, key: &str) -> Option<u64> {
    let value = text.lines().find_map(|line| line.strip_prefix(key))?;
    value.split_whitespace().next()?.parse().ok()
}
