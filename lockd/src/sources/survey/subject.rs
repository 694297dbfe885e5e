//! One process, from one look at its threads to the next. Whatever is here may hang on its memory.

use std::cmp::Reverse;

use foldhash::{HashMap, HashSet};

use lockd_common::process::Image;
use lockd_common::sleeps::NAMING_SAMPLES;
use lockd_common::source::SourceId;
use lockd_common::survey::{Activity, Sighting};

use super::explain::{Awaited, Explained, Explainers, Queue, Retries};
use crate::bpf::Tasks;
use crate::model::LockClass;
use crate::model::clock::SECOND;
use crate::process::memory::Memory;

/// A thread that takes more CPU time between two sleeps has done more than look at its lock.
const GLANCE_NS: u64 = 150_000;
/// How often a stack is taken of one lock's waiters.
const STACKS_EVERY_NS: u64 = SECOND / 4;
/// A class that has not been seen for so long needs a stack again. The ledger keeps it for longer.
const REMEMBERED_NS: u64 = 30 * SECOND;

/// Why a process is looked at.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// To count the waits that the trace does not.
    Survey,
    /// To tell the trace of those.
    Takeover,
}

/// How many more stacks may be taken.
#[derive(Clone, Copy, Default)]
pub struct Allowance {
    pub of_locks: usize,
    /// To tell what a sleep is that may well be idle.
    pub of_others: usize,
}

/// What one look has found.
#[derive(Default)]
pub struct Look {
    pub image: Image,
    pub at: u64,
    /// When the look before it was. Nothing had changed until then.
    pub previous_at: u64,
    /// The time that a sighting stands for.
    pub slot_ns: u64,
    pub waits: Vec<Seen>,
    /// The CPU time in each loop.
    pub spins: Vec<(LockClass, u64)>,
    pub stacks: Vec<Taken>,
    /// Of the locks whose owner word has been read: what the thread that it names does, if there is one.
    pub holders: Vec<(LockClass, Option<Activity>)>,
    /// No thread has run since the look before.
    pub is_unchanged: bool,
}

/// A waiter, or a runtime's queue of them.
#[derive(Clone, Copy, Debug)]
pub struct Seen {
    pub awaited: Awaited,
    /// Zero for a queue.
    pub tid: u32,
    pub waiters: u64,
    /// If it waited at the look before, this is the same wait.
    pub goes_on: bool,
    /// For how long it has been seen in this sleep.
    pub asleep_ns: u64,
    /// How often it has left a CPU since the look before.
    pub switches: u64,
    /// As in its [`Sighting`].
    pub off_since: u64,
    /// Likewise.
    pub counted_by: SourceId,
}

/// A stack that did not change while it was copied.
pub struct Taken {
    pub part: Part,
    pub thread: Sighting,
    pub bytes: Vec<u8>,
    /// Those of the process's runtime.
    pub frames: Vec<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Waiter(LockClass),
    Holder(LockClass),
    Unknown,
}

struct Known {
    sighting: Sighting,
    /// What it waits for, once that has been settled for this sleep.
    awaited: Option<Option<Awaited>>,
    asleep_ns: u64,
}

#[derive(Default)]
struct Class {
    seen_at: u64,
    stacks: u64,
    /// When a stack was last wanted. The copy may have failed.
    tried_at: u64,
    /// The [`Queue::first`] at the last look.
    first: u64,
}

#[derive(Default)]
pub struct Subject {
    explainers: Explainers,
    threads: HashMap<u32, Known>,
    classes: HashMap<LockClass, Class>,
    had_queues: bool,
    pub looked_at: u64,
}

impl Subject {
    pub fn new(explainers: Explainers) -> Self {
        Self {
            explainers,
            ..Self::default()
        }
    }

    /// Every sleep is explained anew.
    pub fn explain_by(&mut self, explainers: Explainers) {
        (self.explainers, self.had_queues) = (explainers, true);
        self.threads
            .values_mut()
            .for_each(|known| known.awaited = None);
    }

    /// `threads` are all those of the process, and there is one at least.
    pub fn look(&mut self, threads: &[Sighting], at: u64, slot_ns: u64, purpose: Purpose) -> Look {
        let previous_at = std::mem::replace(&mut self.looked_at, at);
        let mut look = Look {
            image: threads[0].image,
            at,
            previous_at,
            slot_ns,
            ..Look::default()
        };
        look.is_unchanged = self.threads.len() == threads.len();
        let memory = Memory::of_thread(threads[0].outer);
        for thread in threads {
            self.look_at(thread, &memory, purpose, &mut look);
        }
        if self.threads.len() > threads.len() {
            let living: HashSet<u32> = threads.iter().map(|thread| thread.tid).collect();
            self.threads.retain(|tid, _| living.contains(tid));
        }
        if purpose == Purpose::Survey && (self.had_queues || !look.is_unchanged) {
            let queues = Vec::from_iter(self.explainers.each().flat_map(|one| one.queues(&memory)));
            self.had_queues = !queues.is_empty();
            queues
                .iter()
                .for_each(|queue| self.add_queue(queue, &mut look));
        }
        look
    }

    fn look_at(&mut self, thread: &Sighting, memory: &Memory, purpose: Purpose, look: &mut Look) {
        let new = || Known {
            sighting: Sighting {
                switches: u64::MAX,
                ..*thread
            },
            awaited: None,
            asleep_ns: 0,
        };
        let known = self.threads.entry(thread.tid).or_insert_with(new);
        let is_same_sleep = thread.is_as(&known.sighting);
        let switches = thread.switches.saturating_sub(known.sighting.switches);
        let ran_ns = thread.runtime_ns.saturating_sub(known.sighting.runtime_ns);
        let before = known.awaited.flatten();
        if is_same_sleep {
            (known.sighting, known.asleep_ns) =
                (*thread, known.asleep_ns + (look.at - look.previous_at));
        } else {
            (known.sighting, known.awaited, known.asleep_ns) = (*thread, None, look.slot_ns);
            look.is_unchanged = false;
        }
        let is_traces = match thread.activity() {
            Activity::Running => thread.is_traced != 0,
            _ => thread.off_since != 0 && purpose == Purpose::Survey,
        };
        if is_traces {
            return;
        }
        if known.awaited.is_none() {
            look.is_unchanged = false;
            let mut answers = self
                .explainers
                .each()
                .map(|one| one.explain(thread, memory));
            known.awaited = match answers.find(|answer| !matches!(answer, Explained::Not)) {
                Some(Explained::Waits(awaited)) => Some(Some(awaited)),
                Some(Explained::NeedsStack) => None,
                Some(Explained::Spins(class)) if ran_ns != 0 => {
                    look.spins.push((class, ran_ns.min(look.slot_ns)));
                    Some(None)
                }
                _ => Some(None),
            };
        }
        if let Some(Some(awaited)) = known.awaited {
            let is_retry = match awaited.retries {
                Retries::Never => false,
                Retries::While(_) if before == Some(awaited) => true,
                _ => switches == 1 && ran_ns < GLANCE_NS,
            };
            look.waits.push(Seen {
                awaited,
                tid: thread.tid,
                waiters: 1,
                goes_on: is_same_sleep || is_retry,
                asleep_ns: known.asleep_ns,
                switches,
                off_since: thread.off_since,
                counted_by: thread.counted_by,
            });
        }
    }

    fn add_queue(&mut self, queue: &Queue, look: &mut Look) {
        let class = self.classes.entry(queue.class).or_default();
        look.waits.push(Seen {
            awaited: Awaited::lock(queue.class.source, queue.class.key),
            tid: 0,
            waiters: queue.waiters,
            goes_on: std::mem::replace(&mut class.first, queue.first) == queue.first,
            asleep_ns: look.slot_ns,
            switches: 1,
            off_since: 0,
            counted_by: Default::default(),
        });
    }

    /// Adds stacks and holders to the last look. They can wait until every process has had its own.
    pub fn add_stacks(
        &mut self,
        look: &mut Look,
        tasks: &Tasks,
        purpose: Purpose,
        allowance: &mut Allowance,
    ) {
        let mut waits = look.waits.clone();
        if purpose == Purpose::Survey {
            // One for each class: first those that have no stack, and of their waiters the one that is least likely to run.
            waits.sort_unstable_by_key(|seen| {
                (seen.awaited.class, Reverse(seen.asleep_ns), seen.switches)
            });
            waits.dedup_by_key(|seen| seen.awaited.class);
            waits.sort_by_cached_key(|seen| {
                self.classes
                    .get(&seen.awaited.class)
                    .map_or((false, 0), |class| (class.stacks != 0, class.tried_at))
            });
        }
        let mut asked = HashSet::default();
        for seen in waits {
            let Awaited {
                class: id, is_lock, ..
            } = seen.awaited;
            let class = self.classes.entry(id).or_default();
            let is_known = std::mem::replace(&mut class.seen_at, look.at) != 0;
            let is_unnamed = class.stacks == 0;
            let is_wanted = match purpose {
                Purpose::Takeover => is_lock || class.stacks < NAMING_SAMPLES,
                Purpose::Survey if is_lock => {
                    is_unnamed || class.tried_at + STACKS_EVERY_NS < look.at
                }
                // A futex that is used only once is not worth it.
                Purpose::Survey => is_unnamed && is_known,
            };
            let left = if is_lock {
                &mut allowance.of_locks
            } else {
                &mut allowance.of_others
            };
            if is_wanted && *left > 0 {
                (*left, class.tried_at) = (*left - 1, look.at);
                if let Some(taken) = self.stack_of_waiter(&seen, tasks) {
                    self.classes.entry(id).or_default().stacks += 1;
                    look.stacks.push(taken);
                }
            }
            if is_lock && (is_unnamed || seen.asleep_ns > look.slot_ns) && asked.insert(id) {
                self.add_holder(&seen, look, tasks, &mut allowance.of_locks);
            }
        }
        let unsettled = self.unsettled(purpose).take(allowance.of_locks);
        for thread in Vec::from_iter(unsettled.copied()) {
            allowance.of_locks -= 1;
            look.stacks
                .extend(self.stack(Part::Unknown, &thread, tasks));
        }
        self.classes
            .retain(|_, class| class.seen_at + REMEMBERED_NS > look.at);
    }

    /// The sleepers of which a source needs the stack.
    fn unsettled(&self, purpose: Purpose) -> impl Iterator<Item = &Sighting> {
        let threads = self
            .threads
            .values()
            .filter(|known| known.awaited.is_none())
            .map(|known| &known.sighting);
        threads.filter(move |thread| {
            thread.activity() == Activity::Asleep
                && (thread.off_since == 0 || purpose == Purpose::Takeover)
        })
    }

    pub fn has_unsettled(&self) -> bool {
        self.unsettled(Purpose::Survey).next().is_some()
    }

    fn stack_of_waiter(&mut self, seen: &Seen, tasks: &Tasks) -> Option<Taken> {
        let class = seen.awaited.class;
        if seen.tid != 0 {
            let thread = self.threads.get(&seen.tid)?.sighting;
            return self.stack(Part::Waiter(class), &thread, tasks);
        }
        let memory = Memory::of_thread(self.threads.values().next()?.sighting.outer);
        let queue = Queue {
            class,
            waiters: seen.waiters,
            first: self.classes.get(&class)?.first,
        };
        let mut frames = self
            .explainers
            .of(class.source)?
            .first_of(&queue, &memory)?;
        let thread = Sighting {
            registers: [*frames.first()?, 0, 0, 0],
            ..Sighting::default()
        };
        frames.remove(0);
        Some(Taken {
            part: Part::Waiter(class),
            thread,
            bytes: Vec::new(),
            frames,
        })
    }

    fn add_holder(
        &mut self,
        seen: &Seen,
        look: &mut Look,
        tasks: &Tasks,
        allowance: &mut usize,
    ) -> Option<()> {
        let (class, waiter) = (seen.awaited.class, self.threads.get(&seen.tid)?.sighting);
        let memory = Memory::of_thread(waiter.outer);
        let tid = self
            .explainers
            .of(class.source)?
            .holder(&waiter, class.key, &memory)?;
        // One that has run since the last look counts as running: the survey itself takes a CPU from some thread.
        let holder = self.threads.get(&tid);
        let away = holder.filter(|holder| {
            holder.asleep_ns > look.slot_ns || holder.sighting.activity() != Activity::Runnable
        });
        let activity = away.map_or(Activity::Running, |holder| holder.sighting.activity());
        look.holders.push((class, holder.map(|_| activity)));
        let holder = away.filter(|_| seen.asleep_ns > look.slot_ns)?.sighting;
        *allowance = allowance.checked_sub(1)?;
        look.stacks
            .push(self.stack(Part::Holder(class), &holder, tasks)?);
        Some(())
    }

    /// `None` if the thread has run since it was sighted.
    pub fn stack(&mut self, part: Part, thread: &Sighting, tasks: &Tasks) -> Option<Taken> {
        let memory = Memory::of_thread(thread.outer);
        (thread.activity() != Activity::Running).then_some(())?;
        let frames = self
            .explainers
            .each()
            .find_map(|one| one.frames(thread, &memory));
        let bytes = memory.stack(thread.registers[1]);
        tasks
            .of_thread(thread.outer)
            .filter(|now| now.is_as(thread))?;
        Some(Taken {
            part,
            thread: *thread,
            bytes,
            frames: frames.unwrap_or_default(),
        })
    }
}
