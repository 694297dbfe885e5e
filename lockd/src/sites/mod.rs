//! Explains the waits that no source knows, from the [census](crate::model::census) of one process: pools,
//! waits for another thread's work, idleness, and what is left unexplained.

mod case;
mod ceiling;
mod forks;
mod holders;
mod inlined;
mod intake;
mod judge;
mod lending;
mod observed;
mod prior;
mod reading;
mod series;
mod suspects;
mod verdict;
mod words;

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;

use self::judge::Site;
use self::observed::{Observed, PathId};
use self::prior::Prior;
pub use self::reading::Reading;
use self::series::Series;
use crate::model::census::{Division, Object, Place, Sleep, Sleeper, State, TaskId};
use crate::model::rules::Rules;
use crate::model::steps::{Step, Steps};
use crate::model::{Location, LockClass, Trace};

/// The stack of one task of a census.
pub struct Sample {
    pub sleeper: Sleeper,
    pub place: Place,
    pub sleep: Sleep,
    pub object: Option<Object>,
    pub trace: Trace,
}

/// What is kept of a path beside what has been observed there.
struct Account {
    trace: Trace,
    /// Its steps with what was inlined, once they have been asked for.
    inlined: Option<inlined::Answer>,
    has_inlined: bool,
    /// The last verdict on its site would have made a series of it.
    is_nominated: bool,
    /// What its tasks' time counts as.
    state: State,
    /// Those that are there now, and how many.
    sleepers: Vec<Sleeper>,
    count: f64,
    /// What a source counts their sleeps as.
    class: Option<LockClass>,
    /// When one of them last ran, or else when the first came.
    moved_at: u64,
    /// The object of its last sample, and the time of that census.
    sampled: Option<(Object, u64)>,
    pending: Pending,
    /// The same for the series of unexplained waiting, once it has had some. A later verdict still gets all.
    unexplained: Option<Pending>,
    /// The class of that, until it has been explained.
    reported_as: Option<LockClass>,
}

/// The waiting at a path that no series has yet.
#[derive(Clone, Copy, Default)]
struct Pending {
    ns: f64,
    /// In square seconds.
    variance: f64,
    waits: f64,
    /// When the first of it came.
    since: u64,
}

impl Pending {
    /// Drops the share that came before `from`, if all came evenly.
    fn keep_since(&mut self, from: u64, now: u64) {
        if self.since < from {
            let kept = (now - from) as f64 / (now - self.since) as f64;
            *self = Self {
                ns: (self.ns * kept).floor(),
                variance: self.variance * kept,
                waits: self.waits * kept,
                since: from,
            };
        }
    }
}

#[derive(Default)]
pub struct Sites {
    observed: Observed,
    /// These have an entry for each path.
    accounts: Vec<Account>,
    priors: Vec<Prior>,
    rules: Option<Rules>,
    by_steps: HashMap<(Steps, Sleep), PathId>,
    steps: HashMap<Location, Vec<Arc<Step>>>,
    /// The paths of each place's latest samples.
    places: HashMap<Place, VecDeque<PathId>>,
    /// Each task's last sample at a place: when that sleep began, and its path.
    sampled: HashMap<(TaskId, Place), (u64, PathId)>,
    /// How many tasks are in each state at no known path.
    elsewhere: Vec<(State, f64)>,
    /// Those in a sleep that no signal ends.
    blocked: Vec<Sleeper>,
    /// Time has been counted until then.
    at: u64,
    /// How many moments have come since the last verdicts, and when those were.
    news: usize,
    judged_at: u64,
    read_at: u64,
    sites: Vec<Site>,
    /// By name and kind.
    series: HashMap<(String, String), Series>,
    division: Division,
}

impl Sites {
    /// The time since the last call.
    pub fn take_division(&mut self) -> Division {
        std::mem::take(&mut self.division)
    }

    /// The places that have been found to have several stacks.
    pub fn mixed(&self) -> impl Iterator<Item = Place> {
        let mixed = self
            .places
            .iter()
            .filter(|(_, paths)| intake::is_mixed(paths));
        mixed.map(|(&place, _)| place)
    }

    /// What the verdicts rest on, as JSON.
    pub fn observations(&self) -> Option<String> {
        serde_json::to_string(&self.observed)
            .ok()
            .filter(|_| self.observed.paths.len() > 1)
    }
}

#[cfg(test)]
mod tests;
