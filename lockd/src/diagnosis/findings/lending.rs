//! What is wrong with a pool, or with anything else whose waiters and holders the census counts.

use super::is_stuck;
use crate::diagnosis::Thresholds;
use crate::diagnosis::wording::Case;
use crate::model::clock::seconds;
use crate::model::stats::Lending;
use crate::model::{Guards, Problem};

/// Waits for a pool that has leaked end only by their timeouts, which are longer than this.
const LEAKED_WAIT_SECONDS: f64 = 0.5;

/// `None` if it is stuck, as a lock may be, or is none of those.
pub fn problem(case: &Case, thresholds: &Thresholds) -> Option<Problem> {
    let (stats, still) = (&case.recent.stats, seconds(case.recent.standstill.still_ns));
    let guards = case.total.labels.kind.guards;
    // Shared work is the same whether the census counts it or a source does.
    let lending = (stats.lending).or_else(|| (guards == Guards::Work).then(Lending::default))?;
    let has_leaked = lending.unheld_ns > lending.held_ns
        && still.max(stats.mean_wait_seconds()) >= LEAKED_WAIT_SECONDS;
    let is_mostly = |part_ns: u64| part_ns > lending.held_ns / 2;
    Some(match guards {
        Guards::Pool if has_leaked => Problem::PoolLeak,
        _ if is_stuck(case, thresholds) => return None,
        Guards::Pool | Guards::Semaphore if is_mostly(lending.in_call_ns + lending.in_lock_ns) => {
            Problem::PoolHeldAcrossCall
        }
        Guards::Pool | Guards::Semaphore => Problem::PoolTooSmall,
        Guards::Work => Problem::SlowWork,
        _ if is_mostly(lending.asleep_ns) => Problem::HolderBlocked,
        _ => Problem::Contention,
    })
}

/// Whether a rule calls it a lock, and no holder has been seen.
pub fn is_unheld_lock(case: &Case) -> bool {
    let is_unheld = |lending: Lending| lending.held_ns == 0;
    case.total.labels.kind.guards == Guards::Data
        && case.recent.stats.lending.is_some_and(is_unheld)
}
