//! What `--all` costs beside the loads that are hardest on it, and how good its estimates are then.

use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use aya::sys::{Stats, enable_stats};
use lockd_bench::dialogue::Dialogue;
use lockd_bench::programs::staged;

use super::Run;
use crate::daemon::Daemon;
use crate::order::rounds;
use crate::sheet::{Bound, Sheet};
use crate::usage::{cpu_seconds, hooks_seconds};

const SCRAPE_SECONDS: u64 = 15;
const COST: &str = "% of all CPUs";
const ERROR: &str = "% error of the waiting";

/// Has a load run for so many seconds. Returns the waiting of its lock so far.
type Pass = fn(&mut Dialogue, u64) -> Result<f64>;

struct Load {
    name: &'static str,
    command: Command,
    /// What it is asked at its start.
    opening: &'static str,
    lock: Option<&'static str>,
    pass: Pass,
    /// In a round.
    scrapes: usize,
}

pub fn measure(run: &Run, sheet: &mut Sheet) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let storm = staged::storm(folder.path())?;
    let queues = staged::queues(folder.path(), &folder.path().join("cache"))?;
    let command = |program, arguments: &[&str]| {
        let mut command = Command::new(program);
        command.args(arguments);
        command
    };
    let in_c = |name, nap, opening, scrapes| Load {
        name,
        command: command(storm.as_os_str(), &[nap]),
        opening,
        lock: Some("busy_lock"),
        pass: |storm, seconds| {
            thread::sleep(Duration::from_secs(seconds));
            Ok(staged::ask(storm, "")?["busy_lock"])
        },
        scrapes,
    };
    let script = "while :; do /bin/true; done & while read _; do echo; done";
    let loads = [
        in_c("storm", "0", "", 4),
        in_c("5000 threads", "2000", "idle 5000", 2),
        Load {
            name: "100000 goroutines",
            command: command(queues.as_os_str(), &[]),
            opening: "idle 100000",
            lock: Some("main.settings"),
            pass: |queues, seconds| {
                Ok(staged::ask(queues, &format!("slow {seconds}"))?["main.settings"])
            },
            scrapes: 2,
        },
        Load {
            name: "short programs",
            command: command("sh".as_ref(), &["-c", script]),
            opening: "",
            lock: None,
            pass: |shell, seconds| {
                thread::sleep(Duration::from_secs(seconds));
                shell.ask("").map(|_| 0.0)
            },
            scrapes: 2,
        },
    ];
    let _timing = enable_stats(Stats::RunTime)?;
    let mut wanted = loads.into_iter().filter(|load| run.wants(load.name));
    wanted.try_for_each(|load| beside(load, run, sheet))
}

fn beside(mut load: Load, run: &Run, sheet: &mut Sheet) -> Result<()> {
    let (daemon, cpus) = (Daemon::of_host()?, thread::available_parallelism()?.get());
    let mut program = Dialogue::start(&mut load.command)?;
    program.ask(load.opening)?;
    let mut pass = |scrapes: usize| -> Result<[f64; 3]> {
        let (mut found, mut truth) = (0.0, 0.0);
        for _ in 0..scrapes {
            truth = (load.pass)(&mut program, SCRAPE_SECONDS)?;
            found = waiting_in(&daemon.get("/metrics")?, load.lock.unwrap_or_default());
        }
        Ok([
            cpu_seconds(daemon.pid())? + hooks_seconds(daemon.pid())?,
            found,
            truth,
        ])
    };
    let mut before = pass(1)?;
    for _ in rounds(run.rounds) {
        let (start, after) = (Instant::now(), pass(load.scrapes)?);
        let [spent, found, truth] = [0, 1, 2].map(|index| after[index] - before[index]);
        sheet.add(
            load.name,
            COST,
            100.0 * spent / start.elapsed().as_secs_f64() / cpus as f64,
        );
        if load.lock.is_some() {
            sheet.add(load.name, ERROR, 100.0 * (found / truth - 1.0).abs());
        }
        before = after;
    }
    sheet.judge(load.name, COST, Bound::AtMost(1.0));
    sheet.judge(load.name, ERROR, Bound::AtMost(5.0));
    Ok(())
}

fn waiting_in(metrics: &str, lock: &str) -> f64 {
    let label = format!("lock=\"{lock}\"");
    (metrics.lines())
        .filter(|line| line.starts_with("lockd_waiting_seconds_total") && line.contains(&label))
        .filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok())
        .sum()
}
