//! The census: where all the tasks of a process are, at one moment. A *task* is a thread or a goroutine.

use serde::{Deserialize, Serialize};

use super::identity::{Labels, LockClass};
use super::snapshot::Task;
use super::stack::Trace;

/// Why a task is off its CPU, as far as its system call or its runtime says.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Sleep {
    /// It runs, or could.
    #[default]
    None,
    /// It waits for a lock that a source knows.
    Lock,
    /// It waits until another task wakes it: on a futex, a channel or a latch.
    Signal,
    /// It waits for some time to pass.
    Nap,
    /// It waits for a socket, a pipe or a file.
    Io,
    /// It waits in the kernel, and no signal would wake it.
    Disk,
    /// It waits for whatever comes next: a client, an event, a child's end.
    Listening,
    /// A signal, a debugger or a freezer has stopped it.
    Stopped,
}

/// Tasks with one *place* are likely to have one stack. A place is cheap to tell, and a stack is not.
pub type Place = u64;

/// A thread's id in its own namespace, or a goroutine's with [`Wait::TASKS`](super::Wait::TASKS) set.
pub type TaskId = u32;

/// One task that is off its CPU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sleeper {
    pub task: TaskId,
    /// It has not run since then.
    pub since: u64,
}

/// The tasks at one place.
#[derive(Clone, Debug, Default)]
pub struct Group {
    pub place: Place,
    pub sleep: Sleep,
    /// What a source counts their sleeps as, which may or may not be a lock.
    pub class: Option<LockClass>,
    pub count: u32,
    /// Of those, how many have been woken and wait for a CPU.
    pub queued: u32,
    /// How many have begun to sleep here since the census before, and how many of those did not exist then.
    pub arrived: u32,
    pub newborn: u32,
    /// A guess at how many sleeps have begun here meanwhile.
    pub begun: u32,
    /// How many of those that were here at the census before have run since.
    pub left: u32,
    /// Those that have slept longest, and the first of all is first.
    pub tasks: Vec<Sleeper>,
}

/// What a task waits on: a futex, a condition or a channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Object {
    pub address: u64,
    /// Of a channel: the room in its buffer.
    pub capacity: u64,
    /// It is a full buffer of values that have no content, which is a semaphore.
    pub has_permits: bool,
}

impl Object {
    pub fn at(address: u64) -> Self {
        Self {
            address,
            capacity: 0,
            has_permits: false,
        }
    }
}

/// One census of one process.
#[derive(Clone, Debug, Default)]
pub struct Count {
    pub at: u64,
    /// The places of earlier ones no longer hold, since lockd has come to understand the process better.
    pub starts_over: bool,
    pub groups: Vec<Group>,
    /// The wake-ups that the trace has seen: where the sleeper was, which it was, and who woke it.
    pub wakes: Vec<(Place, TaskId, TaskId)>,
}

/// How much the next censuses of a process matter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Concern {
    #[default]
    None,
    /// Something in it may be wrong, so it is worth more stacks.
    Suspect,
    /// Its tasks have waiting that only the census counts, which is as exact as that is frequent.
    Waiting,
}

/// What a task's time counts as.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum State {
    Running,
    /// It could run, and waits for a CPU.
    Queued,
    Lock,
    Pool,
    Io,
    Rest,
    Unexplained,
}

/// The time of a service's tasks in each [`State`], in seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Division([f64; 7]);

impl Division {
    /// `seconds` is negative for time that turns out to have been something else.
    pub fn add(&mut self, state: State, seconds: f64) {
        self.0[state as usize] += seconds;
    }

    pub fn absorb(&mut self, more: &Self) {
        (self.0.iter_mut().zip(more.0)).for_each(|(own, more)| *own += more);
    }

    pub fn seconds(&self, state: State) -> f64 {
        self.0[state as usize].max(0.0)
    }

    /// The survey takes a CPU from some thread as it looks, so the CPU clock says how much of the time in which
    /// tasks could run they did.
    pub fn with_cpu_time(mut self, cpu_seconds: f64) -> Self {
        let could_run = self.seconds(State::Running) + self.seconds(State::Queued);
        self.0[State::Running as usize] = cpu_seconds;
        self.0[State::Queued as usize] = could_run - cpu_seconds;
        self
    }
}

/// What all tasks of one process are doing now.
pub struct Process {
    pub service: String,
    pub pid: u32,
    pub tasks: Vec<Doing>,
    /// What a reader should know, a sentence each.
    pub notes: Vec<String>,
}

/// What one task is doing now.
pub struct Doing {
    /// A runtime's task has no name.
    pub task: Task,
    pub state: State,
    pub sleep: Sleep,
    /// The lock or the pool that it waits for.
    pub awaited: Option<Labels>,
    /// For how long it has not run, at least.
    pub away_ns: u64,
    /// The other end of the socket that it waits for, or else what its descriptor is.
    pub peer: Option<String>,
    pub trace: Option<Trace>,
}
