//! The parts of the benchmark. Each fills one sheet.

mod accuracy;
mod attached;
mod budget;
mod control;
mod cures;
mod databases;
mod footprint;
mod grid;
mod holds;
mod incidents;
mod instructions;
mod locks;
mod pingpong;
mod profilers;
mod runtimes;
mod scrape;
mod services;
mod tasks;
mod unmodified;

use anyhow::Result;
use lockd_bench::Shape;

use crate::build::Executable::{
    self, Bare, BareLoad, Hotpath, Instrumented, Lab, Load, Lockd, Tasks,
};
use crate::sheet::Sheet;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Part {
    /// Comparisons whose true ratios are known, which test the method on this machine
    Control,
    /// Lock and unlock on one thread, with lockd attached against bare
    Overhead,
    /// The same in instructions
    Instructions,
    /// The time that lockd, hotpath and bpftrace add to a lock and unlock
    Profilers,
    /// Contended throughput, with lockd attached against bare
    Throughput,
    /// The same at two threads, for holds from 50 ns to 1 ms
    Holds,
    /// What lockd costs two processes that only switch, as bystanders and watched
    Pingpong,
    /// The cost and the error of `--all` beside a storm, short programs, and many threads or goroutines
    Budget,
    /// How soon `--all` finds long holds, a deadlock, and holders that are slow, preempted or throttled
    Incidents,
    /// The daemon's CPU and memory with 1,000 active locks
    Footprint,
    /// A scrape of 1,000 locks and of 10,000
    Scrape,
    /// From the daemon's start to its first useful scrape
    Start,
    /// lockd's figures against a workload's own, for holds from 50 ns to 1 ms
    Accuracy,
    /// Lock and unlock of a pthread mutex, under the preload library against without
    Pthread,
    /// The throughput of real programs under the futex and preload views
    Programs,
    /// The throughput of servers in Go, Java and Python, beside each runtime's own profiler
    Runtimes,
    /// The throughput of PostgreSQL under pgbench and of MariaDB under sysbench
    Databases,
    /// Five services that are watched at once, beside perf, bpftrace and Flight Recorder
    Services,
    /// lockd's view of the two locks that are made to survive preemption
    Cures,
    /// Lock and unlock on one thread, against other libraries
    Uncontended,
    /// Throughput, worst wait and fairness at each thread count, against other libraries
    Contended,
    /// Mutex, bare and instrumented, against parking_lot and std, over hold times, think times and thread counts
    Grid,
    /// The tasks' mutex with lockd attached, against tokio's own, bare and under hotpath
    Tasks,
}

pub struct Plan {
    pub measure: Measure,
    /// The default.
    pub rounds: u16,
    pub needs: &'static [Executable],
}

type Measure = fn(&Run, &mut Sheet) -> Result<()>;

/// What the user asked for.
pub struct Run<'a> {
    pub rounds: usize,
    pub cases: &'a [String],
    pub threads: &'a [u16],
    pub shape: Shape,
}

impl Run<'_> {
    /// Whether the comparison of this name is to be made.
    fn wants(&self, name: &str) -> bool {
        let words = |text| str::split(text, [' ', ',']).filter(|word| !word.is_empty());
        let is_in_name = |word| words(name).any(|own| own.eq_ignore_ascii_case(word));
        self.cases.is_empty() || self.cases.iter().any(|case| words(case).all(is_in_name))
    }
}

impl Part {
    /// Whether it can be run with `--all`, or without.
    pub fn fits(self, is_all: bool) -> bool {
        match self {
            Self::Budget | Self::Incidents => is_all,
            Self::Pingpong | Self::Programs | Self::Runtimes | Self::Databases => true,
            _ => !is_all,
        }
    }

    pub fn plan(self) -> Plan {
        let (measure, rounds, needs): (Measure, _, &[_]) = match self {
            Self::Control => (control::measure, 20, &[Bare, BareLoad, Lockd]),
            Self::Overhead => (attached::overhead, 20, &[Bare, Instrumented, Lockd]),
            Self::Instructions => (instructions::measure, 1, &[Bare, Instrumented]),
            Self::Profilers => (
                profilers::measure,
                10,
                &[Bare, Instrumented, Hotpath, Lockd],
            ),
            Self::Throughput => (attached::throughput, 20, &[Bare, Instrumented, Lockd]),
            Self::Holds => (holds::measure, 10, &[Bare, Instrumented, Lockd]),
            Self::Pingpong => (pingpong::measure, 30, &[BareLoad, Load, Lockd]),
            Self::Budget => (budget::measure, 3, &[Lockd]),
            Self::Incidents => (incidents::measure, 3, &[Lockd]),
            Self::Footprint => (footprint::measure, 5, &[Load, Lockd]),
            Self::Scrape => (scrape::sizes, 15, &[Load, Lockd]),
            Self::Start => (scrape::first, 7, &[Load, Lockd]),
            Self::Accuracy => (accuracy::measure, 5, &[Load, Lockd]),
            Self::Pthread => (unmodified::pthread, 20, &[Bare, Lockd]),
            Self::Programs => (unmodified::programs, 30, &[Lockd]),
            Self::Runtimes => (runtimes::measure, 20, &[Lockd]),
            Self::Databases => (databases::measure, 40, &[Lockd]),
            Self::Services => (services::measure, 20, &[Lockd]),
            Self::Cures => (cures::measure, 3, &[Lab, Lockd]),
            Self::Uncontended => (locks::uncontended, 20, &[Bare, Instrumented]),
            Self::Contended => (locks::contended, 10, &[Bare, Instrumented]),
            Self::Grid => (grid::measure, 10, &[Bare, Instrumented]),
            Self::Tasks => (tasks::measure, 20, &[Tasks, Lockd]),
        };
        Plan {
            measure,
            rounds,
            needs,
        }
    }
}

#[test]
fn a_case_is_chosen_by_whole_words() {
    let run = Run {
        rounds: 1,
        cases: &["70/70 x2".into(), "watched one".into(), "mariadb".into()],
        threads: &[],
        shape: Shape {
            hold_steps: 0,
            think_steps: 0,
        },
    };
    for name in ["70/70 x2", "watched, one CPU", "MariaDB"] {
        assert!(run.wants(name), "{name}");
    }
    for name in ["70/70 x24", "70/260 x2", "watched, two CPUs"] {
        assert!(!run.wants(name), "{name}");
    }
}
