//! How a source tells from a sighting, and from the process's memory, what a thread waits for.

use lockd_common::sleeps::source_of;
use lockd_common::source::SourceId;
use lockd_common::survey::Sighting;

use super::census::Spot;
use crate::model::LockClass;
use crate::model::census::{Object, Sleep};
use crate::process::memory::Memory;
use crate::sources::ALL;

pub enum Explained {
    /// The next source is asked.
    Not,
    /// No later source is.
    Idle,
    /// The source can tell once it has seen the thread's stack.
    NeedsStack,
    Waits(Awaited),
    /// It burns its CPU time in a loop, which is this class.
    Spins(LockClass),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Awaited {
    pub class: LockClass,
    /// False if it may well be idle.
    pub is_lock: bool,
    pub sharing: Sharing,
    /// As in a [`Wait`](lockd_common::wait::Wait).
    pub word: u64,
    pub retries: Retries,
}

/// Whose waiters show that a lock changes hands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Sharing {
    #[default]
    Private,
    /// Those of every process that has the same key for it.
    Shared,
    /// The same, but it [stands for many](lockd_common::sleeps::SleepCounts::is_many).
    Many,
}

/// Whether a thread that has woken and slept again may be in the same wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retries {
    Never,
    /// If it has woken just once, and has done next to nothing.
    Seldom,
    /// It is, for as long as this word stays the same.
    While(u64),
}

/// Tells a wait from the same waiter's next.
#[derive(Clone, Copy, Debug)]
pub enum Mark {
    /// A thread that has left a CPU so often.
    Thread(u64, Retries),
    /// A queue, by its [first task](Queue::first).
    Queue(u64),
}

impl Mark {
    pub(super) fn continues(self, earlier: Self) -> bool {
        match (self, earlier) {
            (Self::Queue(first), Self::Queue(before)) => first == before,
            (Self::Thread(switches, retries), Self::Thread(before, retried)) => {
                switches == before
                    || match retries {
                        Retries::Never => false,
                        Retries::While(_) if retries == retried => true,
                        _ => switches == before + 1,
                    }
            }
            _ => false,
        }
    }
}

impl Awaited {
    /// A lock of one process, on which each sleep is a wait.
    pub fn lock(source: SourceId, key: u64) -> Self {
        Self {
            class: LockClass { source, key },
            is_lock: true,
            sharing: Sharing::Private,
            word: 0,
            retries: Retries::Never,
        }
    }
}

/// The tasks that a runtime has parked on one lock, with no thread asleep.
pub struct Queue {
    pub class: LockClass,
    pub waiters: u64,
    /// It stays the same for as long as the first of them waits.
    pub first: u64,
}

/// One source's knowledge of one process. It is used on threads that may hang, and so has its own copy.
pub trait Explain: Send + Duplicate {
    fn explain(&mut self, thread: &Sighting, memory: &Memory) -> Explained;

    /// The thread that holds what `waiter` waits for, if the lock names it.
    fn holder(&mut self, _waiter: &Sighting, _key: u64, _: &Memory) -> Option<u32> {
        None
    }

    /// The [runtime's frames](lockd_common::runtime::Frames) of a thread that is off its CPU.
    fn frames(&mut self, _: &Sighting, _: &Memory) -> Option<Vec<u64>> {
        None
    }

    fn queues(&mut self, _: &Memory) -> Vec<Queue> {
        Vec::new()
    }

    /// Whether another call of [`Self::queues`] may find more, though no thread has run.
    fn has_unread_queues(&self) -> bool {
        false
    }

    /// Where the first task of one of the last [`Self::queues`] will go on, and its frames.
    fn first_of(&mut self, _: &Queue, _: &Memory) -> Option<Vec<u64>> {
        None
    }

    /// For the census: what a thread's sleep is, if the source knows better than the system call says. And a word
    /// that tells its stack from others of the same depth.
    fn sleep(&mut self, _: &Sighting, _: &Memory) -> Option<(Option<Sleep>, u64)> {
        None
    }

    /// The address of what a thread waits on, where its futex is its own.
    fn object(&mut self, _: &Sighting, _: &Memory) -> Option<u64> {
        None
    }

    /// All the tasks that a runtime schedules, which the census counts in place of its threads.
    fn tasks(&mut self, _: &Memory) -> Option<Vec<Spot>> {
        None
    }

    /// Where one of the last [`Self::tasks`] will go on, its frames, and what it waits on.
    fn task_stack(&mut self, _: &Spot, _: &Memory) -> Option<(Vec<u64>, Option<Object>)> {
        None
    }

    /// The descriptor that one of those waits for.
    fn descriptor(&mut self, _: &Spot, _: &Memory) -> Option<u32> {
        None
    }

    /// Whether it holds for a fork of the process too.
    fn is_inherited(&self) -> bool {
        false
    }
}

pub trait Duplicate {
    fn duplicate(&self) -> Box<dyn Explain>;
}

impl<T: Explain + Clone + 'static> Duplicate for T {
    fn duplicate(&self) -> Box<dyn Explain> {
        Box::new(self.clone())
    }
}

/// Those of one process, in the order of [`ALL`].
#[derive(Default)]
pub struct Explainers(Vec<(SourceId, Box<dyn Explain>)>);

impl Clone for Explainers {
    fn clone(&self) -> Self {
        Self(Vec::from_iter(
            self.0.iter().map(|(id, one)| (*id, one.duplicate())),
        ))
    }
}

impl Explainers {
    /// A source's place among them.
    pub fn rank(source: SourceId) -> usize {
        let place = ALL.iter().position(|known| known.programs.source == source);
        place.unwrap_or(usize::MAX)
    }

    pub fn set(&mut self, source: SourceId, explainer: Box<dyn Explain>) {
        self.0.retain(|(id, _)| *id != source);
        self.0.push((source, explainer));
        self.0.sort_by_key(|(id, _)| Self::rank(*id));
    }

    /// The [bits](SourceId::bit) of their sources.
    pub fn sources(&self) -> u32 {
        self.0.iter().fold(0, |all, (id, _)| all | id.bit())
    }

    /// Adds those of a parent's that hold for its fork.
    pub fn inherit(&mut self, parent: &Self) {
        let inherited = parent.0.iter().filter(|(_, one)| one.is_inherited());
        inherited.for_each(|(id, one)| self.set(*id, one.duplicate()));
    }

    pub(super) fn each(&mut self) -> impl Iterator<Item = &mut Box<dyn Explain>> {
        self.0.iter_mut().map(|(_, one)| one)
    }

    pub(super) fn of(&mut self, source: SourceId) -> Option<&mut Box<dyn Explain>> {
        self.0
            .iter_mut()
            .find(|(id, _)| *id == source)
            .map(|(_, one)| one)
    }
}

/// For a source whose waits [the kernel tells](Sighting::awaited).
#[derive(Clone)]
pub struct ByKernel(pub SourceId);

impl Explain for ByKernel {
    fn explain(&mut self, thread: &Sighting, _: &Memory) -> Explained {
        match source_of(thread.awaited) == self.0 {
            true => Explained::Waits(Awaited {
                sharing: Sharing::Shared,
                ..Awaited::lock(self.0, thread.awaited)
            }),
            false => Explained::Not,
        }
    }
}
