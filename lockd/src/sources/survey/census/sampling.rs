//! Chooses the tasks whose stacks are taken, so that each place is known at little cost.

use foldhash::HashMap;
use lockd_common::survey::Sighting;

use super::{Known, Roll, Spot, Wanted, libuv};
use crate::bpf::Tasks;
use crate::model::Wait;
use crate::model::census::{Object, Place, Sleep, Sleeper};
use crate::model::clock::SECOND;
use crate::process::memory::Memory;
use crate::sources::survey::{Part, Subject, Taken};

/// In one census.
const MOST_STACKS: usize = 48;
const MOST_PLACES: usize = 4096;
/// The pause between two samples of one place doubles, from the first of these to the second.
const PAUSES_NS: (u64, u64) = (SECOND / 40, 10 * SECOND);
/// A task that has slept for so long gets a stack of its own, in case it is all that holds the others up.
const LONG_SLEEP_NS: u64 = SECOND * 2 / 5;
/// Of such tasks at one place, so many do: as a rule, and each second while the process is suspect.
const MOST_LONG: u32 = 8;
/// So many different threads get a stack at one place, while the process is suspect.
const MOST_STRANGERS: u32 = 64;

/// The stack of one task of a census.
pub struct Sample {
    pub sleeper: Sleeper,
    pub place: Place,
    pub sleep: Sleep,
    pub object: Option<Object>,
    /// `None` for work in libuv's queue.
    pub taken: Option<Taken>,
}

#[derive(Default)]
struct Sampled {
    samples: u32,
    due_at: u64,
    strangers: u32,
    long: u32,
    /// When `long` was last cleared.
    long_since: u64,
    /// How many have been chosen in the census at this time.
    chosen: (u32, u64),
}

#[derive(Default)]
pub(super) struct Schedule {
    places: HashMap<Place, Sampled>,
    /// A stack will be wanted then, even if no task runs meanwhile.
    due_at: Option<u64>,
    was_suspect: bool,
}

impl Schedule {
    pub fn is_unfinished(&self, at: u64, wanted: &Wanted) -> bool {
        self.due_at.is_some_and(|due_at| due_at <= at) || (wanted.is_suspect() && !self.was_suspect)
    }

    /// Returns how many samples the task's place has had, if its stack is wanted.
    fn choose(&mut self, known: &Known, at: u64, wanted: &Wanted) -> Option<u32> {
        let spot = known.spot;
        let place = self.places.entry(spot.place).or_default();
        if place.chosen.1 != at {
            place.chosen = (0, at);
        }
        if wanted.is_suspect() && place.long_since + SECOND < at {
            (place.long, place.long_since) = (0, at);
        }
        // Two waiters at once show whether they wait for one thing.
        let at_once = if spot.sleep == Sleep::Signal { 2 } else { 1 };
        let is_due = place.due_at <= at && place.chosen.0 < at_once;
        let is_stranger = known.sampled_at != spot.place && spot.task < Wait::TASKS;
        let is_wanted = match spot.sleep {
            Sleep::None => wanted.is_suspect() && spot.is_queued && place.chosen.0 < 2,
            Sleep::Lock if known.since == at => is_due,
            // One thread among many may have another stack, and be all that wakes the others.
            Sleep::Signal
                if wanted.is_suspect() && is_stranger && place.strangers < MOST_STRANGERS =>
            {
                place.strangers += 1;
                true
            }
            _ if known.since == at => {
                is_due || (wanted.is_suspect() && wanted.mixed.contains(&spot.place))
            }
            _ if place.samples == 0 => is_due,
            _ => known.since + LONG_SLEEP_NS <= at && place.long < MOST_LONG,
        };
        if is_wanted {
            place.chosen.0 += 1;
            place.long += u32::from(known.since != at);
        } else if spot.sleep != Sleep::None && place.long < MOST_LONG {
            self.want_at(known.since + LONG_SLEEP_NS, at);
        }
        is_wanted.then(|| self.places[&spot.place].samples)
    }

    fn want_at(&mut self, due_at: u64, at: u64) {
        let due_at = due_at.max(at);
        self.due_at = Some(self.due_at.map_or(due_at, |known| known.min(due_at)));
    }

    fn note_sample(&mut self, place: Place, at: u64) {
        let place = self.places.entry(place).or_default();
        if place.due_at <= at {
            place.due_at = at + (PAUSES_NS.0 << place.samples.min(16)).min(PAUSES_NS.1);
            place.samples += 1;
        }
    }
}

impl Roll {
    pub(super) fn sample(
        &mut self,
        subject: &mut Subject,
        (threads, at): (&[Sighting], u64),
        tasks: &Tasks,
        wanted: &Wanted,
    ) -> Vec<Sample> {
        let schedule = &mut self.schedule;
        (schedule.due_at, schedule.was_suspect) = (None, wanted.is_suspect());
        if schedule.places.len() > MOST_PLACES {
            schedule.places.clear();
        }
        // A task that is alone in its process waits for no pool, and matters only if it is stuck.
        let is_alone = self.tasks.len() == 1;
        let mut unsampled =
            Vec::from_iter(self.tasks.values_mut().filter(|known| !known.is_sampled));
        if is_alone {
            unsampled.retain(|known| known.spot.sleep == Sleep::Signal);
            if let Some(known) = unsampled.pop_if(|known| known.since + LONG_SLEEP_NS > at) {
                schedule.want_at(known.since + LONG_SLEEP_NS, at);
            }
        }
        fastrand::shuffle(&mut unsampled);
        let chosen = unsampled
            .into_iter()
            .filter_map(|known| Some((schedule.choose(known, at, wanted)?, known)));
        let mut chosen = Vec::from_iter(chosen);
        // The briefest sleeps first, since they are the first to end.
        chosen.sort_by_key(|(samples, known)| (*samples != 0, known.spot.sleep == Sleep::Signal));
        if chosen.len() > MOST_STACKS {
            schedule.want_at(at, at);
        }
        let memory = Memory::of_thread(threads[0].outer);
        let mut samples = Vec::new();
        for (_, known) in chosen.into_iter().take(MOST_STACKS) {
            let (spot, since) = (known.spot, known.since);
            let taken = match spot.place {
                libuv::PLACE => Some((None, None)),
                _ => {
                    let threads = if self.has_runtime_tasks { &[] } else { threads };
                    take(subject, &spot, threads, &memory, tasks)
                        .map(|(taken, object)| (Some(taken), object))
                }
            };
            if let Some((taken, object)) = taken {
                schedule.note_sample(spot.place, at);
                known.is_sampled = true;
                if spot.sleep == Sleep::Signal {
                    known.sampled_at = spot.place;
                }
                samples.push(Sample {
                    sleeper: Sleeper {
                        task: spot.task,
                        since,
                    },
                    place: spot.place,
                    sleep: spot.sleep,
                    object,
                    taken,
                });
            }
        }
        samples
    }
}

/// `threads` is empty if the task is a runtime's.
pub(super) fn take(
    subject: &mut Subject,
    spot: &Spot,
    threads: &[Sighting],
    memory: &Memory,
    tasks: &Tasks,
) -> Option<(Taken, Option<Object>)> {
    let Some(thread) = threads.get(spot.handle as usize) else {
        let (frames, object) = subject.ask(|one| one.task_stack(spot, memory))?;
        return Some((Taken::of_task(Part::Unknown, frames)?, object));
    };
    let object = (spot.sleep == Sleep::Signal).then(|| {
        let of_runtime = subject.ask(|one| one.object(thread, memory));
        // A condition variable's two futexes are in one aligned word.
        Object::at(of_runtime.unwrap_or(thread.arguments[0] & !7))
    });
    Some((subject.stack(Part::Unknown, thread, tasks)?, object))
}
