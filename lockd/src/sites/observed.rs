//! All that a verdict rests on. It can be saved, so that verdicts can be tested with no process to watch.

use std::collections::{BTreeSet, VecDeque};

use serde::{Deserialize, Serialize};

use crate::model::Trace;
use crate::model::census::{Object, Sleep, TaskId};
use crate::model::clock::SECOND;
use crate::model::rules::primitives::{self, Primitive};
use crate::model::steps::{Step, Steps};

/// A site at which no task has run for so long stands still.
pub const STILL_NS: u64 = SECOND;

/// Its index among the [`Observed::paths`].
pub type PathId = usize;

#[derive(Default, Serialize, Deserialize)]
pub struct Observed {
    pub paths: Vec<Path>,
    /// The latest censuses, oldest first.
    pub moments: VecDeque<Moment>,
    /// The latest stacks of tasks that could run.
    #[serde(default)]
    pub running: VecDeque<Runner>,
}

#[derive(Serialize, Deserialize)]
pub struct Runner {
    /// It has one task.
    #[serde(flatten)]
    pub path: Path,
    /// For the blame. No verdict rests on it.
    #[serde(skip)]
    pub trace: Trace,
}

/// One stack at which tasks sleep.
#[derive(Default, Serialize, Deserialize)]
pub struct Path {
    pub steps: Steps,
    pub sleep: Sleep,
    /// Some of those that have slept here.
    pub tasks: BTreeSet<TaskId>,
    /// Those of them whose own stacks have been seen here. The others' place has led to it.
    pub sampled: BTreeSet<TaskId>,
    /// Who has lately woken them, as far as the trace has seen.
    pub wakers: VecDeque<TaskId>,
    /// What they wait on, unless that keeps changing.
    pub object: Option<Object>,
    /// Of two that waited here at once, how often they waited on one thing, and how often on two.
    pub pairs: (u32, u32),
    /// As in a [`Group`](crate::model::census::Group), since the census in which it was first seen.
    pub arrived: u64,
    pub newborn: u64,
    pub begun: u64,
    /// In how many censuses, of several that had been here, none had run since, some had, and all had.
    pub releases: [u32; 3],
    /// One of them has run since it came.
    pub has_moved: bool,
    /// For how long none of them has.
    pub still_ns: u64,
}

/// One census.
#[derive(Default, Serialize, Deserialize)]
pub struct Moment {
    /// For how long it has stood.
    pub length_ns: u64,
    /// No task's path is a guess.
    pub is_sure: bool,
    /// How many were at each path. A guess is shared between paths.
    pub sleepers: Vec<(PathId, f32)>,
    /// Some of those that ran, or could.
    pub running: Vec<TaskId>,
}

impl Moment {
    pub fn count(&self, paths: &[PathId]) -> f64 {
        let there = self.sleepers.iter().filter(|(id, _)| paths.contains(id));
        there.map(|&(_, count)| f64::from(count)).sum()
    }

    /// Whether one of the paths has a share of a task.
    pub fn has_guess(&self, paths: &[PathId]) -> bool {
        let mut there = self.sleepers.iter().filter(|(id, _)| paths.contains(id));
        there.any(|&(_, count)| (count - count.round()).abs() > 0.01)
    }
}

impl Observed {
    pub fn running_among<'a>(
        &'a self,
        tasks: &'a BTreeSet<TaskId>,
    ) -> impl Iterator<Item = &'a Runner> {
        (self.running.iter()).filter(|runner| runner.path.tasks.is_subset(tasks))
    }

    pub fn tasks_at(&self, paths: &[PathId]) -> BTreeSet<TaskId> {
        let tasks = paths.iter().flat_map(|&id| &self.paths[id].tasks);
        tasks.copied().collect()
    }

    /// Those in which a task was at one of the paths.
    pub fn moments_with<'a>(&'a self, paths: &'a [PathId]) -> impl Iterator<Item = &'a Moment> {
        (self.moments.iter()).filter(|moment| moment.count(paths) >= 0.5)
    }
}

impl Path {
    pub fn add_task(&mut self, task: TaskId) {
        const MOST: usize = 512;
        if self.tasks.insert(task) && self.tasks.len() > MOST {
            self.tasks
                .pop_first()
                .map(|oldest| self.sampled.remove(&oldest));
        }
    }

    /// Whether its tasks keep waiting here, and never where `users` do. Such a one is no holder of theirs,
    /// however steadily it does that.
    pub fn is_stranger_to(&self, users: &BTreeSet<TaskId>) -> bool {
        [Sleep::Signal, Sleep::Listening].contains(&self.sleep)
            && self.tasks.is_disjoint(users)
            && self.still_ns < STILL_NS
    }

    /// The frames of libc and of the runtime, inside the program's innermost.
    fn inside(&self) -> impl Iterator<Item = &Step> {
        let steps = self.steps.iter().map(|step| &**step);
        steps.take_while(|step| !step.is_own)
    }

    pub fn primitives(&self) -> Vec<Primitive> {
        let all = self.inside().flat_map(|step| {
            let mut primitives = primitives::of(&step.function);
            // An interpreter makes every wait out of libc's semaphores.
            primitives.retain(|&one| {
                one != Primitive::Semaphore || step.call.is_none() || self.is_native()
            });
            primitives
        });
        all.collect()
    }

    /// Whether a runtime's own machine code waits for a signal, right below the program's.
    pub fn is_in_interpreter(&self) -> bool {
        self.sleep == Sleep::Signal
            && !self.is_native()
            && self.inside().last().is_some_and(|step| step.call.is_some())
    }

    /// Whether it is all machine code.
    pub fn is_native(&self) -> bool {
        self.steps.last().is_some_and(|step| step.call.is_some())
    }

    /// What its frames make of a sleep that its system call says is `sleep`.
    pub fn refined(&self, sleep: Sleep) -> Sleep {
        if ![Sleep::Signal, Sleep::Io].contains(&sleep) {
            return sleep;
        }
        let all = self.primitives();
        let is_lock = |primitive: &Primitive| primitive.is_lock();
        let called = self.inside().last();
        if all.contains(&Primitive::Accept) {
            Sleep::Listening
        } else if all.contains(&Primitive::Io) {
            Sleep::Io
        } else if called.is_some_and(|step| Primitive::Nap.includes(&step.function)) {
            Sleep::Nap
        } else if all.iter().any(is_lock) {
            Sleep::Lock
        } else {
            sleep
        }
    }

    /// The indices of the program's frames, innermost first.
    pub fn own(&self) -> impl Iterator<Item = usize> + Clone {
        (0..self.steps.len()).filter(|&index| self.steps[index].is_own)
    }
}
