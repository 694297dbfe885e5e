//! What the engine remembers about one image.

use crate::sources::Target;
use crate::totals::{Cycle, ImageTotals};

pub struct Watched {
    pub target: Target,
    pub totals: ImageTotals,
    /// As of the last reading.
    pub deadlocks: Vec<Cycle>,
}

impl Watched {
    pub fn new(target: Target) -> Self {
        Self {
            totals: ImageTotals::new(target.service.clone(), target.image.since),
            target,
            deadlocks: Vec::new(),
        }
    }
}
