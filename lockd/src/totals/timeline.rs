//! Keeps the worst recent stalls.

use crate::model::clock::SECOND;
use crate::model::{Absence, Labels, Trace};

const KEPT: usize = 20;
const RECENT_NS: u64 = 600 * SECOND;

/// A stall whose stack has no names yet.
#[derive(Clone)]
pub struct SampledStall {
    pub labels: Labels,
    pub at: u64,
    pub absence: Absence,
    pub trace: Trace,
}

/// Worst first.
#[derive(Default)]
pub struct Timeline(Vec<SampledStall>);

impl Timeline {
    pub fn add(&mut self, stall: SampledStall) {
        self.0
            .retain(|kept| stall.at.saturating_sub(kept.at) < RECENT_NS);
        let caused = stall.absence.waiting_caused_ns;
        let place = (self.0).partition_point(|kept| kept.absence.waiting_caused_ns >= caused);
        self.0.insert(place, stall);
        self.0.truncate(KEPT);
    }

    pub fn recent(&self, now: u64) -> Vec<SampledStall> {
        let recent = self
            .0
            .iter()
            .filter(|kept| now.saturating_sub(kept.at) < RECENT_NS);
        recent.cloned().collect()
    }
}
