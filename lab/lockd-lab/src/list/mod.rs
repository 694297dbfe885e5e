//! The request queue as a doubly linked list, synchronised four ways.
//!
//! Requests go in at the newest end and come out at the oldest.

mod cas;
mod coarse;
mod dcas;
#[cfg(all(test, loom))]
mod model;
mod pair;
mod per_node;
mod seam;
mod workload;

use std::iter;

pub use cas::CasList;
pub use coarse::CoarseList;
pub use dcas::DcasList;
pub use per_node::PerNodeList;
pub use workload::{Report, Strategy};

use crate::ledger::{Fault, Ledger, Request};

/// A first-in, first-out list that threads share.
pub trait RequestList: Default + Sync {
    /// Adds `request` at the newest end.
    fn insert(&self, request: Request);

    /// Takes the oldest request.
    fn remove(&self) -> Option<Request>;

    /// Reads the list from the newest end, by the links to older requests.
    fn newest_first(&mut self) -> impl Iterator<Item = Request>;

    /// Reads the list from the oldest end, by the links to newer requests.
    fn oldest_first(&mut self) -> impl Iterator<Item = Request>;

    /// Checks that the list holds what `ledger` says it should, and that both directions agree.
    fn audit(&mut self, ledger: Ledger) -> Result<(), Fault> {
        // Broken links can form a cycle: read one request too many and no further.
        let limit = ledger.outstanding() as usize + 1;
        let forward: Vec<_> = self.newest_first().take(limit).collect();
        ledger.audit(forward.iter().copied())?;
        let agree = self
            .oldest_first()
            .take(limit)
            .eq(forward.into_iter().rev());
        agree.then_some(()).ok_or(Fault::Links)
    }
}

/// Frees the nodes of a list that is being dropped.
fn empty(list: &impl RequestList) {
    iter::from_fn(|| list.remove()).for_each(drop);
}
