//! Takes the [census](crate::model::census) of one process. Whatever is here may hang on its memory.

mod calls;
pub mod libuv;
mod listing;
mod sampling;

use std::hash::BuildHasher;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use foldhash::fast::FixedState;
use foldhash::{HashMap, HashSet};
use lockd_common::source::SourceId;
use lockd_common::survey::{Activity, Sighting};
use lockd_common::wakers::{self, Wakers};

pub use self::listing::{Listed, Listing};
pub use self::sampling::Sample;
use self::sampling::Schedule;
use super::Subject;
use crate::bpf::Tasks;
use crate::model::LockClass;
use crate::model::census::{Concern, Count, Group, Place, Sleep, Sleeper, TaskId};
use crate::process::memory::Memory;

/// A group names no more of its tasks.
const MOST_NAMED: usize = 256;
/// That of the tasks that run.
const RUNNING: Place = 0;

/// Where one task is.
#[derive(Clone, Copy, Default)]
pub struct Spot {
    pub task: TaskId,
    /// It grows by one each time that the task leaves a CPU, and may wrap.
    pub turns: u8,
    pub place: Place,
    pub sleep: Sleep,
    /// It could run, and has no CPU.
    pub is_queued: bool,
    pub class: Option<LockClass>,
    /// Where the runtime keeps it, or for a thread its index among the sightings.
    pub handle: u64,
}

/// What the engine wants of a process's census. Copies share it.
#[derive(Clone, Default)]
pub struct Wishes(Arc<Mutex<Wanted>>);

#[derive(Clone, Default)]
pub struct Wanted {
    pub concern: Concern,
    /// The places that have been found to have several stacks.
    pub mixed: HashSet<Place>,
    pub libuv: Option<libuv::ThreadPool>,
    /// It should start over, since the engine has too many stacks.
    pub starts_over: bool,
}

impl Wanted {
    fn is_suspect(&self) -> bool {
        self.concern != Concern::None
    }
}

impl Wishes {
    pub fn get(&self) -> MutexGuard<'_, Wanted> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

struct Known {
    spot: Spot,
    /// A thread's whole count of switches.
    switches: u64,
    since: u64,
    counted_at: u64,
    /// Its stack has been taken in this sleep.
    is_sampled: bool,
    /// The place of the last wait for a signal in which it was.
    sampled_at: Place,
    wakers: Wakers,
    /// Where it has lately waited for a signal, by the depth of its stack.
    waited: [(u16, Place); 3],
}

#[derive(Default)]
pub struct Roll {
    tasks: HashMap<TaskId, Known>,
    schedule: Schedule,
    /// It changes when the stacks do, since a source has come to understand the process.
    era: u64,
    counted_era: u64,
    /// A sum that changes whenever a thread runs.
    activity: u64,
    /// A runtime schedules its tasks.
    has_runtime_tasks: bool,
}

impl Roll {
    pub fn start_over(&mut self) {
        (self.era, self.activity) = (self.era + 1, 0);
        self.schedule = Schedule::default();
        (self.tasks.values_mut())
            .for_each(|known| (known.spot.place, known.is_sampled) = (RUNNING, false));
    }

    /// `None` if it would be as the last was. `threads` are all of the process's, as they were `at` that time.
    pub fn count(
        &mut self,
        subject: &mut Subject,
        (threads, at): (&[Sighting], u64),
        tasks: &Tasks,
        wishes: &Wishes,
    ) -> Option<(Count, Vec<Sample>)> {
        if std::mem::take(&mut wishes.get().starts_over) {
            self.start_over();
        }
        let sum = |sum: u64, thread: &Sighting| {
            sum.wrapping_add(thread.switches + thread.runtime_ns + u64::from(thread.activity))
        };
        let activity = threads.iter().fold(1, sum);
        let is_unchanged = std::mem::replace(&mut self.activity, activity) == activity;
        if is_unchanged && !self.schedule.is_unfinished(at, &wishes.get()) {
            return None;
        }
        let wanted = wishes.get().clone();
        let count = Count {
            starts_over: std::mem::replace(&mut self.counted_era, self.era) != self.era,
            ..self.update(subject, (threads, at), &wanted)
        };
        let samples = self.sample(subject, (threads, at), tasks, &wanted);
        Some((count, samples))
    }

    fn update(
        &mut self,
        subject: &mut Subject,
        (threads, at): (&[Sighting], u64),
        wanted: &Wanted,
    ) -> Count {
        let memory = Memory::of_thread(threads[0].outer);
        let mut tally = Tally::default();
        let of_runtime = subject.ask(|one| one.tasks(&memory));
        self.has_runtime_tasks = of_runtime.is_some();
        for (index, thread) in (0..).zip(threads).filter(|_| of_runtime.is_none()) {
            let known = self.tasks.get(&thread.tid);
            let is_off = thread.activity() != Activity::Running;
            let same = known.filter(|known| is_off && known.switches == thread.switches);
            let mut spot = self.spot_of(subject, thread, &memory, same);
            spot.handle = index;
            let is_same = same.is_some();
            let known = tally.add(&mut self.tasks, spot, is_same, at);
            known.switches = if is_off { thread.switches } else { u64::MAX };
            tally.add_wakes(known, thread);
        }
        let queued = wanted.libuv.iter().flat_map(|pool| pool.queued(&memory));
        for spot in of_runtime.into_iter().flatten().chain(queued) {
            let known = self.tasks.get(&spot.task).map(|known| known.spot);
            let is_same = known.is_some_and(|known| {
                known.turns == spot.turns && [spot.place, RUNNING].contains(&known.place)
            });
            tally.add(&mut self.tasks, spot, is_same, at);
        }
        for (_, gone) in self.tasks.extract_if(|_, known| known.counted_at != at) {
            tally.group(&gone.spot).left += 1;
        }
        tally.finish(at)
    }

    /// `same` is what is known of the sleep that the thread is in.
    fn spot_of(
        &self,
        subject: &mut Subject,
        thread: &Sighting,
        memory: &Memory,
        same: Option<&Known>,
    ) -> Spot {
        let is_queued = matches!(thread.activity(), Activity::Runnable | Activity::Throttled);
        let traced = LockClass {
            source: thread.counted_by,
            key: thread.counted,
        };
        let awaited = match thread.counted_by {
            SourceId::NONE => (subject.awaited_by(thread)).map(|wait| (wait.class, wait.is_lock)),
            _ => Some((traced, thread.is_counted_lock != 0)),
        };
        let (class, is_lock) = (
            awaited.map(|wait| wait.0),
            awaited.is_some_and(|wait| wait.1),
        );
        let mut sleep = calls::sleep_of(thread);
        let same = same.map(|known| known.spot).filter(|spot| {
            spot.place != RUNNING
                && (spot.sleep == Sleep::Lock) == is_lock
                && (spot.sleep == Sleep::Stopped) == (sleep == Sleep::Stopped)
        });
        if let Some(spot) = same {
            return Spot { is_queued, ..spot };
        }
        let mut mark = 0;
        if is_lock && ![Sleep::None, Sleep::Stopped].contains(&sleep) {
            sleep = Sleep::Lock;
        } else if sleep != Sleep::None {
            let told = subject.ask(|one| one.sleep(thread, memory));
            (sleep, mark) = told.map_or((sleep, 0), |told| (told.0.unwrap_or(sleep), told.1));
        }
        let [instruction, stack, ..] = thread.registers;
        let depth = thread.thread_pointer.wrapping_sub(stack);
        Spot {
            task: thread.tid,
            turns: thread.switches as u8,
            place: match sleep {
                Sleep::None => RUNNING,
                _ => FixedState::default().hash_one((self.era, sleep, instruction, depth, mark)),
            },
            sleep,
            is_queued,
            class,
            handle: 0,
        }
    }
}

/// A census that is being taken.
#[derive(Default)]
struct Tally {
    groups: HashMap<Place, Group>,
    wakes: Vec<(Place, TaskId, TaskId)>,
}

impl Tally {
    fn group(&mut self, spot: &Spot) -> &mut Group {
        self.groups.entry(spot.place).or_insert_with(|| Group {
            place: spot.place,
            sleep: if spot.place == RUNNING {
                Sleep::None
            } else {
                spot.sleep
            },
            class: spot.class,
            ..Group::default()
        })
    }

    /// `is_same` if the task has not run since the census before.
    fn add<'a>(
        &mut self,
        tasks: &'a mut HashMap<TaskId, Known>,
        spot: Spot,
        is_same: bool,
        at: u64,
    ) -> &'a mut Known {
        let known = tasks.entry(spot.task).or_insert_with(|| Known {
            spot,
            switches: u64::MAX,
            since: at,
            counted_at: 0,
            is_sampled: false,
            sampled_at: RUNNING,
            wakers: Wakers::default(),
            waited: Default::default(),
        });
        if !is_same {
            let is_new = known.counted_at == 0;
            self.group(&known.spot).left += u32::from(!is_new);
            let group = self.group(&spot);
            group.arrived += 1;
            group.newborn += u32::from(is_new);
            // A round has a wait, and at least one other sleep.
            group.begun += u32::from(spot.turns.wrapping_sub(known.spot.turns) / 2).max(1);
            (known.since, known.is_sampled) = (at, false);
        }
        (known.spot, known.counted_at) = (spot, at);
        let group = self.group(&spot);
        group.count += 1;
        group.queued += u32::from(spot.is_queued);
        group.tasks.push(Sleeper {
            task: spot.task,
            since: known.since,
        });
        known
    }

    fn add_wakes(&mut self, known: &mut Known, thread: &Sighting) {
        let earlier = std::mem::replace(&mut known.wakers, thread.wakers);
        let depth = wakers::depth(thread.registers[1]);
        let is_waiting = known.spot.sleep == Sleep::Signal;
        let now = Some((depth, known.spot.place)).filter(|_| is_waiting);
        for wake in thread.wakers.since(earlier) {
            let mut waited = known.waited.iter().chain(&now);
            let found = waited.find(|waited| waited.0 == wake.depth);
            self.wakes
                .extend(found.map(|found| (found.1, thread.tid, wake.waker)));
        }
        if let Some(now) = now {
            let before = known.waited.iter().position(|waited| waited.0 == depth);
            known.waited[..=before.unwrap_or(2)].rotate_right(1);
            known.waited[0] = now;
        }
    }

    fn finish(self, at: u64) -> Count {
        let mut groups = Vec::from_iter(self.groups.into_values());
        for Group { tasks, .. } in &mut groups {
            if tasks.len() > MOST_NAMED {
                tasks.select_nth_unstable_by_key(MOST_NAMED, |sleeper| sleeper.since);
                *tasks = tasks[..MOST_NAMED].into();
            }
            tasks.sort_unstable_by_key(|sleeper| sleeper.since);
        }
        Count {
            at,
            starts_over: false,
            groups,
            wakes: self.wakes,
        }
    }
}
