//! The sources' part in the survey: what a sighted thread waits for, and what the sightings add up to.

pub mod census;
mod explain;
mod ledger;
mod subject;

pub use explain::{
    Awaited, ByKernel, Explain, Explained, Explainers, Mark, Queue, Retries, Sharing,
};
pub use ledger::{Ledger, Moves, Sighted};
pub use subject::{Allowance, Look, Part, Purpose, Seen, Subject, Taken};
