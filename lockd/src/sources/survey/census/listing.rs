//! Lists every task of a process with its stack, whatever that costs.

use foldhash::HashMap;
use lockd_common::survey::Sighting;

use super::{Roll, Spot, Wanted, calls, libuv, sampling};
use crate::bpf::Tasks;
use crate::model::census::Sleep;
use crate::model::clock;
use crate::process::memory::Memory;
use crate::sources::survey::{Subject, Taken};

/// A thread that runs while its stack is copied is looked at again, up to so many times.
const TRIES: usize = 4;
/// Of a runtime's tasks, the descriptors of so many are looked up.
const MOST_DESCRIPTORS: usize = 4096;

#[derive(Default)]
pub struct Listing {
    pub tasks: Vec<Listed>,
    pub stacks: Vec<Taken>,
}

pub struct Listed {
    pub spot: Spot,
    /// A thread's id in lockd's namespace.
    pub outer: Option<u32>,
    /// For how long it has not run, at least.
    pub away_ns: u64,
    /// Among the listing's.
    pub stack: Option<usize>,
    /// The one that it waits for.
    pub descriptor: Option<u32>,
}

impl Roll {
    pub fn list(
        &mut self,
        subject: &mut Subject,
        pid: u32,
        tasks: &Tasks,
        wanted: &Wanted,
    ) -> Listing {
        let (threads, at) = (tasks.of_process(pid), clock::now());
        let mut listing = Listing::default();
        let Some(memory) = threads
            .first()
            .map(|thread| Memory::of_thread(thread.outer))
        else {
            return listing;
        };
        self.update(subject, (&threads, at), wanted);
        let mut stacks = HashMap::default();
        for known in self.tasks.values() {
            let mut listed = Listed {
                spot: known.spot,
                outer: None,
                away_ns: at.saturating_sub(known.since),
                stack: None,
                descriptor: None,
            };
            let spot = &known.spot;
            if spot.place == libuv::PLACE {
                // It has no stack.
            } else if !self.has_runtime_tasks {
                let thread = threads[spot.handle as usize];
                self.add_thread(subject, thread, tasks, &mut listed, &mut listing.stacks);
            } else {
                let is_parked = spot.sleep != Sleep::None;
                listed.stack = stacks.get(&spot.place).copied().filter(|_| is_parked);
                if listed.stack.is_none()
                    && let Some((taken, _)) = sampling::take(subject, spot, &[], &memory, tasks)
                {
                    listed.stack = Some(listing.stacks.len());
                    stacks.insert(spot.place, listing.stacks.len());
                    listing.stacks.push(taken);
                }
                if listing.tasks.len() < MOST_DESCRIPTORS {
                    listed.descriptor = subject.ask(|one| one.descriptor(spot, &memory));
                }
            }
            listing.tasks.push(listed);
        }
        listing
    }

    fn add_thread(
        &self,
        subject: &mut Subject,
        first: Sighting,
        tasks: &Tasks,
        listed: &mut Listed,
        stacks: &mut Vec<Taken>,
    ) {
        let memory = Memory::of_thread(first.outer);
        listed.outer = Some(first.outer);
        let again = std::iter::from_fn(|| tasks.of_thread(first.outer));
        for thread in [first].into_iter().chain(again).take(TRIES) {
            if thread.switches != first.switches {
                (listed.spot, listed.away_ns) = (self.spot_of(subject, &thread, &memory, None), 0);
            }
            listed.spot.handle = 0;
            if let Some((taken, _)) =
                sampling::take(subject, &listed.spot, &[thread], &memory, tasks)
            {
                listed.away_ns = listed.away_ns.max(thread.away_ns);
                listed.descriptor = calls::descriptor_of(&thread, &memory);
                listed.stack = Some(stacks.len());
                return stacks.push(taken);
            }
        }
    }
}
