//! Shares a site's waiting out among its holders, and tells what those do with their loans.

use std::collections::BTreeMap;

use super::forks::Fork;
use super::holders::LEAST_MOMENTS;
use super::judge::Site;
use super::observed::{Observed, Path, PathId};
use super::words;
use crate::model::census::Sleep;
use crate::model::clock::SECOND;
use crate::model::stats::Lending;

/// With no holder in sight for so long, a pool is not just changing hands.
const UNHELD_NS: u64 = SECOND / 2;

#[derive(Default)]
pub struct Shares {
    pub lending: Lending,
    /// All the waiting in the moments.
    pub waiting_ns: f64,
    /// By the holders' paths. `None` stands for those that ran.
    pub blame: BTreeMap<Option<PathId>, f64>,
}

/// Of the last `period_ns`. `unheld_ns` is for how long no holder has been in sight.
pub fn share_out(
    observed: &Observed,
    site: &Site,
    mut period_ns: u64,
    unheld_ns: &mut u64,
) -> Shares {
    let latest = observed.moments.iter().rev().map_while(|moment| {
        let length_ns = Some(moment.length_ns.min(period_ns)).filter(|_| period_ns != 0)?;
        period_ns -= length_ns;
        Some((moment, length_ns))
    });
    let moments = Vec::from_iter(latest).into_iter().rev();
    let (mut shares, ids) = (Shares::default(), site.holders.ids());
    let is_countable = site.holders.ceiling.is_some() && can_count_holders(observed, site, &ids);
    for (moment, length_ns) in moments {
        let waiting_ns = moment.count(&site.paths) * length_ns as f64;
        let running = site.holders.running(moment);
        let holders = moment.count(&ids) + running;
        *unheld_ns = if waiting_ns > 0.0 && holders == 0.0 {
            *unheld_ns + length_ns
        } else {
            0
        };
        shares.waiting_ns += waiting_ns;
        if *unheld_ns >= UNHELD_NS {
            shares.lending.unheld_ns += waiting_ns as u64;
        } else if waiting_ns > 0.0 && is_countable {
            shares.lending.exhausted_ns += length_ns;
            shares.lending.lent_ns += (holders * length_ns as f64) as u64;
        }
        let asleep = moment.sleepers.iter().filter(|(id, _)| ids.contains(id));
        let asleep = asleep.map(|&(id, count)| (Some(id), f64::from(count)));
        for (id, count) in asleep
            .chain([(None, running)])
            .filter(|held| held.1 * waiting_ns > 0.0)
        {
            *shares.blame.entry(id).or_default() += waiting_ns * count / holders;
        }
    }
    for (id, fork) in &site.holders.paths {
        let blamed_ns = shares.blame.get(&Some(*id)).map_or(0, |&ns| ns as u64);
        let fork = fork.map(|(waiter, fork)| (&observed.paths[waiter], fork));
        shares.lending.asleep_ns += blamed_ns;
        if observed.paths[*id].sleep == Sleep::Lock {
            shares.lending.in_lock_ns += blamed_ns;
        } else if blamed_ns != 0 && is_in_other_call(&observed.paths[*id], fork) {
            shares.lending.in_call_ns += blamed_ns;
        }
    }
    shares.lending.held_ns = shares.blame.values().sum::<f64>() as u64;
    shares
}

/// Where the holders' place has other stacks too, and those are guessed at, the others pass for holders.
fn can_count_holders(observed: &Observed, site: &Site, holders: &[PathId]) -> bool {
    let moments = observed.moments_with(&site.paths);
    let (guessed, known): (Vec<_>, Vec<_>) = moments.partition(|moment| moment.has_guess(holders));
    guessed.is_empty() || known.len() >= 2 * LEAST_MOMENTS
}

/// Whether a holder sleeps in a call that has nothing to do with its loan. One that uses that is in the pool's own
/// library, or in a database's client.
fn is_in_other_call(holder: &Path, fork: Option<(&Path, Fork)>) -> bool {
    let Some((waiter, fork)) = fork else {
        return false;
    };
    let program = &waiter.steps[fork.waiter].package;
    let lenders = waiter.steps[..fork.waiter]
        .iter()
        .filter(|step| step.is_own && step.package != *program);
    let lenders = Vec::from_iter(lenders.map(|step| &step.package));
    let mut called = holder.steps[..fork.other].iter();
    let is_used = called
        .any(|step| words::is_query(step) || (step.is_own && lenders.contains(&&step.package)));
    // What a program's own pool lends is not known, and may be the very socket.
    !is_used && (holder.sleep == Sleep::Nap || !lenders.is_empty())
}
