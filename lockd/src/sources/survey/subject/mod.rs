//! One process, from one look at its threads to the next. Whatever is here may hang on its memory.

mod stacks;

use foldhash::{HashMap, HashSet};

use lockd_common::process::Image;
use lockd_common::source::SourceId;
use lockd_common::survey::{Activity, Sighting};

use super::explain::{Awaited, Explain, Explained, Explainers, Mark, Queue, Retries};
use crate::bpf::Tasks;
use crate::model::LockClass;
use crate::process::memory::Memory;

/// A thread that takes more CPU time between two sleeps has done more than look at its lock.
const GLANCE_NS: u64 = 150_000;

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
    /// How many threads have begun a sleep that a source cannot tell without a stack.
    pub unsettled: u64,
    /// The process has loaded or unloaded code since it was announced, or since the look before.
    pub is_remapped: bool,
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
    pub mark: Mark,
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

impl Taken {
    /// Of a runtime's task: where it will go on, and then its frames.
    pub fn of_task(part: Part, mut frames: Vec<u64>) -> Option<Self> {
        let thread = Sighting {
            registers: [*frames.first()?, 0, 0, 0],
            ..Sighting::default()
        };
        frames.remove(0);
        Some(Self {
            part,
            thread,
            bytes: Vec::new(),
            frames,
        })
    }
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
    /// Its recent CPU time that no sighting has stood for yet.
    unseen_cpu_ns: u64,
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
    expects_queues: bool,
    code_pages: u64,

    /// The threads that the last look found in their own code, each with the CPU time that it stands for.
    busy: Vec<(Sighting, u64)>,
    /// What a second look has found, for the next.
    spins: Vec<(LockClass, u64)>,
    pub looked_at: u64,
}

impl Subject {
    pub fn new(explainers: Explainers) -> Self {
        Self {
            explainers,
            ..Self::default()
        }
    }

    /// Every sleep is explained anew. Returns whether another source has come to understand the process.
    pub fn explain_by(&mut self, explainers: Explainers) -> bool {
        let is_news = explainers.sources() != self.explainers.sources();
        (self.explainers, self.expects_queues) = (explainers, true);
        self.threads
            .values_mut()
            .for_each(|known| known.awaited = None);
        is_news
    }

    /// The first answer that any source has.
    pub fn ask<T>(&mut self, mut ask: impl FnMut(&mut dyn Explain) -> Option<T>) -> Option<T> {
        self.explainers.each().find_map(|one| ask(&mut **one))
    }

    /// What the last look has found the thread to wait for, if it is still in that sleep.
    pub fn awaited_by(&self, thread: &Sighting) -> Option<Awaited> {
        let known = self.threads.get(&thread.tid)?;
        known.awaited?.filter(|_| thread.is_as(&known.sighting))
    }

    /// The next look reads the queues, though no thread may have run.
    pub fn expect_queues(&mut self) {
        self.expects_queues = true;
    }

    /// `threads` are all those of the process, and there is one at least.
    pub fn look(&mut self, threads: &[Sighting], at: u64, slot_ns: u64, purpose: Purpose) -> Look {
        let previous_at = std::mem::replace(&mut self.looked_at, at);
        let mut look = Look {
            image: threads[0].image,
            at,
            previous_at,
            slot_ns,
            spins: std::mem::take(&mut self.spins),
            ..Look::default()
        };
        self.busy.clear();
        let code_pages = std::mem::replace(&mut self.code_pages, threads[0].code_pages);
        look.is_remapped = code_pages != self.code_pages && threads[0].is_announced != 0;
        look.is_unchanged = self.threads.len() == threads.len();
        let memory = Memory::of_thread(threads[0].outer);
        for thread in threads {
            self.look_at(thread, &memory, purpose, &mut look);
        }
        if self.threads.len() > threads.len() {
            let living: HashSet<u32> = threads.iter().map(|thread| thread.tid).collect();
            self.threads.retain(|tid, _| living.contains(tid));
        }
        if purpose == Purpose::Survey && (self.expects_queues || !look.is_unchanged) {
            let queues = Vec::from_iter(self.explainers.each().flat_map(|one| one.queues(&memory)));
            self.expects_queues =
                !queues.is_empty() || self.explainers.each().any(|one| one.has_unread_queues());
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
            unseen_cpu_ns: 0,
        };
        let known = self.threads.entry(thread.tid).or_insert_with(new);
        let is_same_sleep = thread.is_as(&known.sighting);
        let switches = thread.switches.saturating_sub(known.sighting.switches);
        let ran_ns = thread.runtime_ns.saturating_sub(known.sighting.runtime_ns);
        // A thread that could run may be waiting for a CPU, so its sightings stand for no more than it has had.
        known.unseen_cpu_ns = (known.unseen_cpu_ns + ran_ns).min(8 * look.slot_ns);
        let could_run = matches!(thread.activity(), Activity::Running | Activity::Runnable);
        let ran_for_ns =
            known.unseen_cpu_ns.min(look.slot_ns) * u64::from(could_run && ran_ns != 0);
        known.unseen_cpu_ns -= ran_for_ns;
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
        // What a later source makes of a sleep, until the one that needs its stack has had that.
        let mut meanwhile = None;
        if known.awaited.is_none() {
            look.is_unchanged = false;
            let mut answers = self
                .explainers
                .each()
                .map(|one| one.explain(thread, memory));
            known.awaited = match answers.find(|answer| !matches!(answer, Explained::Not)) {
                Some(Explained::Waits(awaited)) => Some(Some(awaited)),
                Some(Explained::NeedsStack) => {
                    meanwhile = answers.find_map(|answer| match answer {
                        Explained::Waits(awaited) => Some(awaited),
                        _ => None,
                    });
                    None
                }
                Some(Explained::Spins(class)) if ran_for_ns != 0 => {
                    look.spins.push((class, ran_for_ns));
                    Some(None)
                }
                None if thread.call < 0 && ran_for_ns != 0 => {
                    self.busy.push((*thread, ran_for_ns));
                    Some(None)
                }
                _ => Some(None),
            };
            look.unsettled += u64::from(known.awaited.is_none() && !is_same_sleep);
        }
        if let Some(awaited) = known.awaited.flatten().or(meanwhile) {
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
                mark: Mark::Thread(thread.switches, awaited.retries),
                asleep_ns: known.asleep_ns,
                switches,
                off_since: thread.off_since,
                counted_by: thread.counted_by,
            });
        }
    }

    pub fn has_busy(&self) -> bool {
        !self.busy.is_empty()
    }

    /// Looks again at one of the busy threads, a tick after the last look. A spin with no `pause` shows only by
    /// registers that stay the same, and may not last from one survey to the next. It stands for `looks` of them.
    pub fn look_again(&mut self, tasks: &Tasks, looks: u64) -> Option<()> {
        let (before, ran_ns) = *fastrand::choice(&self.busy)?;
        let thread = tasks
            .of_thread(before.outer)
            .filter(|now| now.runtime_ns != before.runtime_ns)?;
        let memory = Memory::of_thread(thread.outer);
        let class = self
            .explainers
            .each()
            .find_map(|one| match one.explain(&thread, &memory) {
                Explained::Spins(class) => Some(class),
                _ => None,
            })?;
        self.spins
            .push((class, ran_ns * looks * self.busy.len() as u64));
        Some(())
    }

    fn add_queue(&mut self, queue: &Queue, look: &mut Look) {
        let class = self.classes.entry(queue.class).or_default();
        look.waits.push(Seen {
            awaited: Awaited::lock(queue.class.source, queue.class.key),
            tid: 0,
            waiters: queue.waiters,
            goes_on: std::mem::replace(&mut class.first, queue.first) == queue.first,
            mark: Mark::Queue(queue.first),
            asleep_ns: look.slot_ns,
            switches: 1,
            off_since: 0,
            counted_by: Default::default(),
        });
    }
}
