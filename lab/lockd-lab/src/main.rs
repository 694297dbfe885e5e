//! The command line of the lab.

use std::fmt::Display;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::Parser;
use lockd_lab::list::{self, Strategy};
use lockd_lab::queue::{self, Lock, Scenario};
use lockd_lab::{exit, flags, primitives, sweep, table::table};
use serde::Serialize;

/// Workloads that put locks under test.
#[derive(Parser)]
#[command(version)]
struct Flags {
    #[command(subcommand)]
    command: Command,
    /// Print JSON instead of a table
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Work on a shared request queue under each of the given locks in turn
    Run {
        /// The locks, by their kind in lockd's metrics, separated by commas
        #[arg(long, required = true, value_delimiter = ',', value_parser = Lock::parser())]
        lock: Vec<Lock>,
        /// How many threads share the queue
        #[arg(long, default_value = "4", value_parser = flags::threads)]
        threads: u16,
        #[command(flatten)]
        scenario: Scenario,
    },
    /// Insert into and remove from a doubly linked list, synchronised in each given way in turn
    List {
        /// The ways, separated by commas
        #[arg(
            long,
            value_delimiter = ',',
            default_value = "coarse,per-node,cas,dcas"
        )]
        list: Vec<Strategy>,
        /// How many threads share the list
        #[arg(long, default_value = "4", value_parser = flags::threads)]
        threads: u16,
        /// How long each list runs
        #[arg(long, default_value = "2s", value_parser = flags::run_length)]
        duration: Duration,
    },
    /// Compare locks across thread counts, and say which suits this machine and workload
    Sweep(sweep::Plan),
    /// Time swap, bit-test-and-set, fetch-and-add and compare-and-swap, alone and contended
    Primitives(primitives::Plan),
}

fn main() -> ExitCode {
    exit::print(run(Flags::parse()))
}

fn run(Flags { command, json }: Flags) -> Result<String> {
    match command {
        Command::Run {
            lock,
            threads,
            scenario,
        } => {
            let scenario = Scenario {
                threads,
                ..scenario
            };
            // All of them first, so that a mistake about the last does not waste the others' runs.
            lock.iter().try_for_each(|lock| lock.check(&scenario))?;
            render(
                lock.iter().map(|lock| lock.run(&scenario)),
                json,
                queue_table,
            )
        }
        Command::List {
            list,
            threads,
            duration,
        } => render(
            list.iter().map(|list| list.run(threads, duration)),
            json,
            list_table,
        ),
        Command::Sweep(plan) => {
            let sweep = sweep::run(&plan)?;
            eprintln!("The table, JSON and plots are in {}.", plan.out.display());
            present(&sweep, json)
        }
        Command::Primitives(plan) => present(&primitives::run(&plan)?, json),
    }
}

fn present(figures: &(impl Display + Serialize), json: bool) -> Result<String> {
    if cfg!(debug_assertions) {
        eprintln!("warning: these are the figures of a debug build; build with --release");
    }
    Ok(match json {
        true => serde_json::to_string_pretty(figures)?,
        false => figures.to_string(),
    })
}

fn render<R: Serialize>(
    runs: impl Iterator<Item = Result<R>>,
    json: bool,
    table: fn(&[R]) -> String,
) -> Result<String> {
    #[derive(Serialize)]
    struct Document<R> {
        runs: Vec<R>,
    }

    let runs = runs.collect::<Result<Vec<R>>>()?;
    Ok(match json {
        true => serde_json::to_string_pretty(&Document { runs })?,
        false => format!("{}\nNo request was lost or doubled.", table(&runs)),
    })
}

fn queue_table(runs: &[queue::Report]) -> String {
    let header = [
        "lock",
        "operations",
        "per second",
        "worst wait",
        "fairness",
        "timeouts",
    ];
    let row = |run: &queue::Report| {
        vec![
            run.lock.to_owned(),
            run.operations.to_string(),
            format!("{:.0}", run.throughput),
            format!("{:.1?}", Duration::from_secs_f64(run.worst_wait_seconds)),
            format!("{:.3}", run.fairness),
            run.timeouts.to_string(),
        ]
    };
    table(header, 1, runs.iter().map(row))
}

fn list_table(runs: &[list::Report]) -> String {
    let row = |run: &list::Report| {
        vec![
            run.list.to_string(),
            run.operations.to_string(),
            format!("{:.0}", run.throughput),
            format!("{:.3}", run.fairness),
        ]
    };
    table(
        ["list", "operations", "per second", "fairness"],
        1,
        runs.iter().map(row),
    )
}
