//! What all the other modules speak of. It uses none of them.

pub mod census;
pub mod clock;
pub mod encoding;
mod facts;
mod identity;
mod kind;
pub mod leader;
pub mod limits;
pub mod losses;
pub mod rules;
mod snapshot;
mod stack;
pub mod stats;
pub mod steps;
pub mod text;
pub mod units;
pub mod workload;

pub use facts::{Clues, Fact, Hold, Ran, Wait};
pub use identity::{Labels, LockClass, LockId};
pub use kind::{Api, Guards, Holder, Kind, Role, Shows};
pub use snapshot::*;
pub use stack::{Code, Domain, Frame, Location, Stack, Trace, heaviest};
