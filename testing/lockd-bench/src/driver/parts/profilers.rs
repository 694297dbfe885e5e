//! The time that lockd, hotpath and bpftrace each add to the lock that they watch.

use std::process::Command;

use anyhow::{Result, ensure};
use lockd_bench::Sample;
use lockd_bench::job::Job;
use serde_json::Value;

use super::{Run, attached};
use crate::build::Executable::{Bare, Hotpath};
use crate::order::interleave;
use crate::sheet::{Bound, Sheet};
use crate::worker::{self, Case, PAIR};

const ADDED: &str = "ns added";

/// Each profiler's row, and the row of the same lock without it.
const LOCKD: [&str; 2] = ["attached mutex", "bare mutex"];
const HOTPATH: [&str; 2] = ["hotpath std", "bare std"];
const BPFTRACE: [&str; 2] = ["bpftrace outlined", "bare outlined"];

pub fn measure(run: &Run, sheet: &mut Sheet) -> Result<()> {
    let case = |lock| Case {
        lock,
        threads: None,
    };
    // bpftrace comes on its own, so that a kernel that refuses it does not cost the target.
    for row in interleave([LOCKD, HOTPATH].as_flattened(), run.rounds) {
        if LOCKD.contains(&row) {
            attached::half(run, &[case("mutex")], row == LOCKD[0], sheet)?;
        } else if row == HOTPATH[0] {
            worker::enter(sheet, row, under_hotpath()?);
        } else {
            worker::enter(sheet, row, case("std").sample(Bare, run.shape)?);
        }
    }
    subtract(sheet, LOCKD);
    subtract(sheet, HOTPATH);
    sheet.compare([LOCKD[0], HOTPATH[0]], ADDED, Bound::AtMost(0.1));

    for row in interleave(&BPFTRACE, run.rounds) {
        let sample = match row == BPFTRACE[0] {
            true => under_bpftrace()?,
            false => case("outlined").sample(Bare, run.shape)?,
        };
        worker::enter(sheet, row, sample);
    }
    subtract(sheet, BPFTRACE);
    Ok(())
}

fn subtract(sheet: &mut Sheet, [profiled, bare]: [&str; 2]) {
    for (with, without) in sheet
        .samples(profiled, PAIR)
        .into_iter()
        .zip(sheet.samples(bare, PAIR))
    {
        sheet.add(profiled, ADDED, with - without);
    }
}

fn under_hotpath() -> Result<Sample> {
    let mut worker = Hotpath.command();
    // Its server would take a fixed port, and does nothing for a lock.
    worker
        .args(["hotpath", "--pairs=250000"])
        .env("HOTPATH_METRICS_SERVER_OFF", "1");
    worker::parse(&Job::run(&mut worker)?.stdout)
}

/// The least that a lock profiler does: it counts acquisitions, and times each to its release.
fn under_bpftrace() -> Result<Sample> {
    // bpftrace splits its command at spaces, so the worker goes by a relative path.
    let script = "uprobe:./bare:bench_lock { @since[tid] = nsecs; }
        uprobe:./bare:bench_unlock { @ns = hist(nsecs - @since[tid]); @pairs = count(); }";
    let mut bpftrace = Command::new("bpftrace");
    bpftrace.current_dir(Bare.path().with_file_name(""));
    bpftrace.args([
        "-f",
        "json",
        "-e",
        script,
        "-c",
        "./bare outlined --pairs=10000",
    ]);
    let stdout = Job::run(&mut bpftrace)?.stdout;

    let sample = worker::parse(&stdout)?;
    let pairs = |line| serde_json::from_str::<Value>(line).ok()?["data"]["@pairs"].as_u64();
    let (counted, made) = (
        stdout.lines().find_map(pairs).unwrap_or(0),
        sample.acquisitions,
    );
    ensure!(
        counted == made,
        "bpftrace counted {counted} of {made} acquisitions"
    );
    Ok(sample)
}
