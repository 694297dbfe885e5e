//! What a sweep is asked to run.

use std::path::PathBuf;

use crate::flags;
use crate::queue::{Lock, Scenario};

/// The flags of a sweep.
#[derive(Debug, clap::Args)]
#[command(mut_arg("duration", |duration| duration.default_value("200ms")))]
pub struct Plan {
    /// The locks, by their kind in lockd's metrics, separated by commas
    #[arg(long, value_delimiter = ',', value_parser = Lock::parser())]
    #[arg(default_value = "tas,ttas,ticket,anderson,mcs,clh,heartbeat,mutex")]
    lock: Vec<Lock>,
    /// The thread counts, separated by commas [default: doubling up to the number of CPUs, then
    /// twice and four times that]
    #[arg(long, value_delimiter = ',', value_parser = flags::threads)]
    threads: Vec<u16>,
    #[command(flatten)]
    pub(super) scenario: Scenario,
    /// How many times each lock runs at each thread count
    #[arg(long, default_value = "3", value_parser = flags::rounds)]
    pub(super) rounds: u16,
    /// The lockd that measures wasted spin [default: the one beside this program, or on the PATH]
    #[arg(long, value_name = "PATH")]
    pub(super) lockd: Option<PathBuf>,
    /// Leave wasted spin unknown, and save the runs under lockd
    #[arg(long, conflicts_with = "lockd")]
    pub(super) no_lockd: bool,
    /// Where to write the table, the JSON and the plots
    #[arg(long, value_name = "FOLDER", default_value = "target/sweep")]
    pub out: PathBuf,
}

impl Plan {
    /// In the order given, each once.
    pub(super) fn locks(&self) -> Vec<Lock> {
        let mut seen = std::collections::HashSet::new();
        let first = self.lock.iter().filter(|lock| seen.insert(lock.kind));
        first.copied().collect()
    }

    /// Rising, each once.
    pub(super) fn thread_counts(&self, cpus: u16) -> Vec<u16> {
        let mut counts = self.threads.clone();
        if counts.is_empty() {
            let doubling = (0..=cpus.ilog2()).map(|power| 1 << power);
            let beyond = [1, 2, 4].map(|times| cpus.saturating_mul(times));
            counts.extend(
                doubling
                    .chain(beyond)
                    .map(|count| count.min(flags::MOST_THREADS)),
            );
        }
        counts.sort_unstable();
        counts.dedup();
        counts
    }

    pub(super) fn scenario(&self, threads: u16) -> Scenario {
        Scenario {
            threads,
            ..self.scenario
        }
    }
}
