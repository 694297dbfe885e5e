//! The shape of a run.

use std::time::Duration;

use clap::ValueEnum;

use crate::flags;

/// What the threads do, whatever the lock.
#[derive(Clone, Copy, Debug, PartialEq, clap::Args)]
pub struct Scenario {
    /// How many threads share the queue. Each command has its own flag for it.
    #[arg(skip)]
    pub threads: u16,
    /// How long a thread works while it holds the lock
    #[arg(long, default_value = "5us", value_parser = flags::length)]
    pub hold: Duration,
    /// How long a thread works between two acquisitions
    #[arg(long, default_value = "5us", value_parser = flags::length)]
    pub think: Duration,
    /// How long each lock runs
    #[arg(long, default_value = "2s", value_parser = flags::run_length)]
    pub duration: Duration,
    /// The fraction of operations that only read; a mutex locks for them as for a write
    #[arg(long, default_value = "0", value_parser = flags::share)]
    pub read_share: f64,
    /// Give up a wait after this long, think, and ask again
    #[arg(long, value_parser = flags::length)]
    pub timeout: Option<Duration>,
    /// What a spinning waiter does between two looks at the lock [default: the lock's own]
    #[arg(long)]
    pub policy: Option<Policy>,
}

impl Scenario {
    /// The flags that make `lockd-lab run` run it.
    pub fn words(&self) -> Vec<String> {
        let time = |flag, length: Duration| format!("--{flag}={}ns", length.as_nanos());
        let mut words = vec![
            format!("--threads={}", self.threads),
            time("hold", self.hold),
            time("think", self.think),
            time("duration", self.duration),
            format!("--read-share={}", self.read_share),
        ];
        words.extend(self.timeout.map(|timeout| time("timeout", timeout)));
        let policy = self.policy.and_then(|policy| policy.to_possible_value());
        words.extend(policy.map(|policy| format!("--policy={}", policy.get_name())));
        words
    }
}

/// A waiting policy of `lockd_sync::wait`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Policy {
    /// One pause instruction
    Pause,
    /// More pauses each round, or in proportion to the threads ahead
    Backoff,
    /// Offer the CPU to another thread
    Yield,
    /// Have the CPU watch the lock's cache line, or pause where it cannot
    Monitor,
}
