//! Takes the census of each process as often as its share of the CPU time allows.

use lockd_common::process::Image;
use lockd_common::survey::Sighting;

use crate::bpf::Tasks;
use crate::model::census::{Concern, Count};
use crate::model::clock::{self, SECOND};
use crate::sources::survey::Subject;
use crate::sources::survey::census::{Listing, Roll, Sample, Wishes};

/// What a process starts with, and can save up.
const SAVED_NS: f64 = 20e6;
/// About what the engine takes to unwind a stack and name it.
const STACK_NS: f64 = 60e3;
/// One that has spent this much lately competes for the CPU time.
const COMPETING_NS: f64 = SAVED_NS / 2.0;
const LONGEST_GAP_NS: u64 = 30 * SECOND;

/// One census of one process.
pub struct Counted {
    pub image: Image,
    pub count: Count,
    pub samples: Vec<Sample>,
    pub wishes: Wishes,
}

/// What is kept of a process between two.
#[derive(Default)]
pub(super) struct Census {
    pub roll: Roll,
    wishes: Wishes,
    /// The CPU time that it has taken beyond its share, as of when it was last considered.
    spent_ns: f64,
    considered_at: u64,
    taken_at: u64,
}

impl Census {
    pub fn is_competing(&self) -> bool {
        self.spent_ns > COMPETING_NS
    }

    /// `cpus` is its share, in CPU time for each unit of time.
    pub fn take(
        &mut self,
        subject: &mut Subject,
        (threads, at): (&[Sighting], u64),
        tasks: &Tasks,
        cpus: f64,
    ) -> Option<Counted> {
        let passed_ns = at.checked_sub(self.considered_at)?;
        let shares = match self.wishes.get().concern {
            Concern::None => 1.0,
            Concern::Suspect => 3.0,
            Concern::Waiting => 6.0,
        };
        self.spent_ns = (self.spent_ns - shares * cpus * passed_ns as f64).max(0.0);
        self.considered_at = at;
        (self.spent_ns < SAVED_NS || self.taken_at + LONGEST_GAP_NS < at).then_some(())?;
        // The thread's own clock takes a system call, and it is seldom preempted.
        let started = clock::now();
        let (count, samples) = self
            .roll
            .count(subject, (threads, at), tasks, &self.wishes)?;
        self.spent_ns += (clock::now() - started) as f64 + STACK_NS * samples.len() as f64;
        self.taken_at = at;
        Some(Counted {
            image: threads[0].image,
            count,
            samples,
            wishes: self.wishes.clone(),
        })
    }

    pub fn list(&mut self, subject: &mut Subject, pid: u32, tasks: &Tasks) -> Listing {
        let wanted = self.wishes.get().clone();
        self.roll.list(subject, pid, tasks, &wanted)
    }
}
