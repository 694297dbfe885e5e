//! The daemon's CPU time and memory, with 1,000 active locks and a scrape every 15 seconds.

use std::collections::HashMap;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};

use super::Run;
use crate::daemon::Daemon;
use crate::many::Many;
use crate::order::interleave;
use crate::sheet::{Bound, Sheet};

const CASE: &str = "1,000 locks";
const INTERVAL: Duration = Duration::from_secs(15);
const CPU: &str = "% of a core";
const MEMORY: &str = "peak MB with maps";

/// A round is one interval and the scrape that ends it.
pub fn measure(run: &Run, sheet: &mut Sheet) -> Result<()> {
    let many = Many::start(1000)?;
    let daemon = Daemon::of(&many.job)?;
    let pid = daemon.job.pid();
    many.first_useful_scrape(&daemon)?;
    for () in interleave(&[()], run.rounds) {
        let (start, cpu_before) = (Instant::now(), cpu_seconds(pid)?);
        thread::sleep(INTERVAL);
        many.scrape(&daemon)?;
        let share = (cpu_seconds(pid)? - cpu_before) / start.elapsed().as_secs_f64();
        sheet.add(CASE, CPU, 100.0 * share);

        let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
        let bytes = |key| {
            field(&status, key)
                .map(|kib| kib * 1024)
                .context("lockd has exited")
        };
        let (resident, peak, kernel) = (bytes("VmRSS:")?, bytes("VmHWM:")?, kernel_bytes(pid)?);
        for (figure, bytes) in [
            ("resident MB", resident),
            ("kernel MB", kernel),
            (MEMORY, peak + kernel),
        ] {
            sheet.add(CASE, figure, bytes as f64 / 1e6);
        }
    }
    sheet.judge(CASE, CPU, Bound::AtMost(1.0));
    sheet.judge(CASE, MEMORY, Bound::AtMost(64.0));
    Ok(())
}

/// Of all its threads, living or not. `/proc` has this only in ticks.
fn cpu_seconds(pid: u32) -> Result<f64> {
    let (mut clock, mut time) = (0, libc::timespec::default());
    // SAFETY: both pointers are to live locals.
    let read = unsafe {
        libc::clock_getcpuclockid(pid as _, &mut clock) == 0
            && libc::clock_gettime(clock, &mut time) == 0
    };
    ensure!(read, "cannot read lockd's CPU clock");
    Ok(time.tv_sec as f64 + time.tv_nsec as f64 / 1e9)
}

/// The kernel memory of its maps and programs, each once however many descriptors it has.
fn kernel_bytes(pid: u32) -> Result<u64> {
    let mut objects = HashMap::new();
    for entry in fs::read_dir(format!("/proc/{pid}/fdinfo"))? {
        // The socket of the last scrape may be closing.
        let info = fs::read_to_string(entry?.path()).unwrap_or_default();
        let id = (field(&info, "map_id:"), field(&info, "prog_id:"));
        objects.extend(field(&info, "memlock:").map(|bytes| (id, bytes)));
    }
    ensure!(!objects.is_empty(), "lockd holds no kernel map");
    Ok(objects.values().sum())
}

fn field(text: &str, key: &str) -> Option<u64> {
    let value = text.lines().find_map(|line| line.strip_prefix(key))?;
    value.split_whitespace().next()?.parse().ok()
}
