//! Weighted stacks, in bounded room.

use foldhash::HashMap;

use crate::model::Trace;

const MAX_PER_SIDE: usize = 512;

/// The stacks of one lock's holders, or of its waiters.
#[derive(Clone, Default)]
pub struct Stacks {
    pub weights: HashMap<Trace, u64>,
    /// The weight of those that there was no room for.
    pub others: u64,
}

impl Stacks {
    /// When full, or if it may not `grow`, the lightest stack makes way.
    pub fn add(&mut self, trace: Trace, weight: u64, grow: bool) {
        let before = self.weights.len();
        let total = self.weights.entry(trace).or_default();
        *total = total.saturating_add(weight);
        if self.weights.len() > if grow { MAX_PER_SIDE } else { before }
            && let Some(lightest) = self
                .weights
                .iter()
                .min_by_key(|&(_, weight)| weight)
                .map(|(trace, _)| trace.clone())
        {
            self.others = self
                .others
                .saturating_add(self.weights.remove(&lightest).unwrap_or(0));
        }
    }

    pub fn total(&self) -> f64 {
        self.weights
            .values()
            .map(|&weight| weight as f64)
            .sum::<f64>()
            + self.others as f64
    }

    pub(super) fn scaled(&self, factor: f64) -> Self {
        let scale = |weight: u64| (weight as f64 * factor) as u64;
        let weights = self
            .weights
            .iter()
            .map(|(trace, &weight)| (trace.clone(), scale(weight)));
        Self {
            weights: weights.filter(|(_, weight)| *weight != 0).collect(),
            others: scale(self.others),
        }
    }

    fn subtract(&mut self, earlier: &Self) {
        // The weight of a stack that has made way since is among the others now.
        let mut others = earlier.others;
        for (trace, &weight) in &earlier.weights {
            match self.weights.get_mut(trace).filter(|now| **now >= weight) {
                Some(now) => *now -= weight,
                None => others = others.saturating_add(weight),
            }
        }
        self.others = self.others.saturating_sub(others);
        self.weights.retain(|_, weight| *weight != 0);
    }

    pub(super) fn absorb(&mut self, other: Self, grow: bool) {
        self.others = self.others.saturating_add(other.others);
        other
            .weights
            .into_iter()
            .for_each(|(trace, weight)| self.add(trace, weight, grow));
    }
}

/// Both sides of one lock.
#[derive(Clone, Default)]
pub struct Profile {
    pub holders: Stacks,
    pub waiters: Stacks,
}

impl Profile {
    pub fn absorb(&mut self, other: Self, grow: bool) {
        self.holders.absorb(other.holders, grow);
        self.waiters.absorb(other.waiters, grow);
    }

    /// Leaves what has come after `earlier`.
    pub fn subtract(&mut self, earlier: &Self) {
        self.holders.subtract(&earlier.holders);
        self.waiters.subtract(&earlier.waiters);
    }

    pub fn len(&self) -> usize {
        self.holders.weights.len() + self.waiters.weights.len()
    }
}
