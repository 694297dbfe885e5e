//! Threads that insert into and remove from one list as fast as they can.

use std::fmt;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::ValueEnum;
use serde::Serialize;

use super::{CasList, CoarseList, DcasList, PerNodeList, RequestList};
use crate::crew;
use crate::fairness::fairness;
use crate::ledger::Ledger;

/// A thread inserts up to this many requests and then removes as many. So the list is often
/// empty or nearly so, which is where its two ends interfere.
const LONGEST_BURST: u64 = 4;

/// How a list is synchronised.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Strategy {
    /// One lock around the list
    Coarse,
    /// A lock per node
    PerNode,
    /// Lock-free, by compare-and-swap
    Cas,
    /// Lock-free, by a two-address compare-and-swap built in software
    Dcas,
}

impl fmt::Display for Strategy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

/// The figures of a run whose list passed its audit.
#[derive(Debug, Serialize)]
pub struct Report {
    /// How the list was synchronised.
    pub list: Strategy,
    /// How many threads shared it.
    pub threads: u16,
    /// How long they ran.
    pub seconds: f64,
    /// Insertions and successful removals.
    pub operations: u64,
    /// Operations per second.
    pub throughput: f64,
    /// See [`fairness`].
    pub fairness: f64,
}

impl Strategy {
    /// Runs `threads` threads on a new list for `duration`, then audits the list.
    pub fn run(self, threads: u16, duration: Duration) -> Result<Report> {
        match self {
            Self::Coarse => self.run_on::<CoarseList>(threads, duration),
            Self::PerNode => self.run_on::<PerNodeList>(threads, duration),
            Self::Cas => self.run_on::<CasList>(threads, duration),
            Self::Dcas => self.run_on::<DcasList>(threads, duration),
        }
    }

    fn run_on<L: RequestList>(self, threads: u16, duration: Duration) -> Result<Report> {
        let mut list = L::default();
        let finished = crew::run(0..threads, [duration], |_, issuer, phase| {
            let (mut ledger, mut operations) = (Ledger::default(), 0);
            for burst in (1..=LONGEST_BURST).cycle() {
                (0..burst).for_each(|_| list.insert(ledger.issue(issuer)));
                operations += burst;
                // Stopping here leaves requests in the list, so that the audit has links to follow.
                if phase.is_over() {
                    break;
                }
                for request in (0..burst).filter_map(|_| list.remove()) {
                    ledger.settle(request);
                    operations += 1;
                }
            }
            (ledger, operations)
        })?;

        let (ledgers, shares): (Vec<Ledger>, Vec<u64>) = finished.results.into_iter().unzip();
        let mut books = Ledger::default();
        ledgers.iter().for_each(|ledger| books.absorb(ledger));
        list.audit(books)
            .with_context(|| format!("the {self} list is broken"))?;

        let (operations, seconds) = (shares.iter().sum(), finished.lengths[0].as_secs_f64());
        Ok(Report {
            list: self,
            threads,
            seconds,
            operations,
            throughput: operations as f64 / seconds,
            fairness: fairness(&shares),
        })
    }
}
