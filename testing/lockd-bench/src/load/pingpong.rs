//! Two processes that do nothing but wake each other: the most that a scheduler hook can cost.

use std::env;
use std::io::{self, Read, Write};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

const WARM_UP: Duration = Duration::from_millis(20);
const WINDOW: Duration = Duration::from_millis(200);
/// Round trips between two readings of the clock.
const BATCH: u32 = 100;

pub fn round_trip_nanoseconds(apart: bool) -> Result<f64> {
    let allowed = sched_getaffinity(None)?;
    let cpus: Vec<_> = (0..CpuSet::MAX_CPU)
        .filter(|&cpu| allowed.is_set(cpu))
        .collect();
    // The other process inherits the first of these.
    pin(*cpus
        .get(usize::from(apart))
        .context("there is only one CPU")?)?;
    let mut other = Command::new(env::current_exe()?)
        .arg("echo")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    pin(cpus[0])?;

    let (mut there, mut back) = other
        .stdin
        .take()
        .zip(other.stdout.take())
        .context("no pipes")?;
    let mut play = |length| -> Result<f64> {
        let (start, mut trips) = (Instant::now(), 0);
        while start.elapsed() < length {
            for _ in 0..BATCH {
                there.write_all(&[0])?;
                back.read_exact(&mut [0])?;
            }
            trips += BATCH;
        }
        Ok(start.elapsed().as_nanos() as f64 / f64::from(trips))
    };
    play(WARM_UP)?;
    let nanoseconds = play(WINDOW)?;
    drop(there);
    ensure!(other.wait()?.success(), "the other process failed");
    Ok(nanoseconds)
}

pub fn echo() -> Result<()> {
    let mut byte = [0];
    while rustix::io::read(io::stdin(), &mut byte)? == 1 {
        rustix::io::write(io::stdout(), &byte)?;
    }
    Ok(())
}

fn pin(cpu: usize) -> Result<()> {
    let mut only = CpuSet::new();
    only.set(cpu);
    Ok(sched_setaffinity(None, &only)?)
}
