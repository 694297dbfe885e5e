//! What a look at a thread finds, with no hook on the scheduler. It has nothing of the process's memory.

use crate::process::Image;
use crate::source::SourceId;
use crate::wakers::Wakers;

/// What a thread is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Activity {
    /// It is on a CPU, so its registers are those of its last interrupt or system call.
    Running,
    /// It could run: it has been preempted, or woken.
    Runnable,
    /// The same, but its cgroup's CPU quota is spent.
    Throttled,
    /// It sleeps until it is woken or gets a signal.
    Asleep,
    /// It sleeps, and no signal wakes it.
    Blocked,
    /// A signal, a debugger or a freezer has stopped it.
    Suspended,
}

/// One thread of a watched process, at one moment.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Sighting {
    /// Its process.
    pub image: Image,
    /// That one's [`parent`](crate::process::Process::parent).
    pub parent: Image,
    /// How many pages of code that has mapped.
    pub code_pages: u64,
    /// Its id in its own namespace.
    pub tid: u32,
    /// And in the daemon's.
    pub outer: u32,
    /// An [`Activity`].
    pub activity: u32,
    /// The system call that it is in, or a negative number.
    pub call: i32,
    /// How often it has left a CPU. While that stays the same, so does its sleep.
    pub switches: u64,
    /// Its CPU time.
    pub runtime_ns: u64,
    /// Those of the call.
    pub arguments: [u64; 5],
    /// As in a [`Sample`](crate::samples::Sample).
    pub registers: [u64; 4],
    /// What its thread-local storage is found by.
    pub thread_pointer: u64,
    /// A hash of its general registers.
    pub general: u64,
    /// The register in which some runtimes keep their current task: `r14`, on x86-64.
    pub task: u64,
    /// The [key](crate::sleeps::key) of what the kernel alone can tell that it waits for, or zero.
    pub awaited: u64,
    /// Zero, unless it naps after a file's lock was refused. Then this grows with each that it is granted.
    pub grants: u64,
    /// When it left its CPU, if the trace has seen that. Otherwise zero.
    pub off_since: u64,
    /// For how long it has not run, at least, by the scheduler's own clock. Zero if that is not known.
    pub away_ns: u64,
    /// As far as the trace has seen.
    pub wakers: Wakers,
    /// The key of the lock that [`Self::counted_by`] has.
    pub counted: u64,
    /// Zero if that wait may well be idle.
    pub is_counted_lock: u64,
    /// The source whose lock the trace has it waiting for.
    pub counted_by: SourceId,
    /// Nonzero if the daemon has been told of its process.
    pub is_announced: u16,
    /// Nonzero if that is traced.
    pub is_traced: u16,
}

impl Sighting {
    /// See the field.
    pub fn activity(&self) -> Activity {
        use Activity::*;
        let all = [Running, Runnable, Throttled, Asleep, Blocked];
        all.get(self.activity as usize)
            .copied()
            .unwrap_or(Suspended)
    }

    /// Whether it has not run since `earlier`.
    pub fn is_as(&self, earlier: &Self) -> bool {
        let is_off = |sighting: &Self| sighting.activity() != Activity::Running;
        self.switches == earlier.switches && is_off(self) && is_off(earlier)
    }
}

crate::plain_data!(Sighting);
