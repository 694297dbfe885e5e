//! The events from which stacks and the timeline of stalls are made.

use crate::events::Header;
use crate::process::Image;
use crate::runtime::Frames;
use crate::source::SourceId;

/// What a sampled thread was doing. It is the [kind](Header::kind) of the event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Moment {
    /// It was on a CPU at a timer interrupt.
    Running = 16,
    /// It is falling asleep, and the daemon needs the stack to tell on what.
    Leaving,
    /// It is back on a CPU, and its stack is still as it left it.
    Resumed,
    /// It spun while a holder was away. There is no stack.
    Spun,
    /// It has let go of a lock, and wakes a sleeper. There is no stack if its process is not watched.
    Released,
    /// It has let go of a lock, and its samples in this stretch of time were inside the hold. There is
    /// no stack.
    Held,
}

impl Moment {
    /// `None` for another event.
    pub fn of(kind: u32) -> Option<Self> {
        use Moment::*;
        let all = [Running, Leaving, Resumed, Spun, Released, Held];
        all.into_iter().find(|&moment| moment as u32 == kind)
    }
}

/// The most stack that is copied. Frames beyond it are cut off.
pub const STACK_BYTES: usize = 24 << 10;
/// The most frames of the kernel's stack that are taken.
pub const KERNEL_FRAMES: usize = 24;
/// The most locks that one sample speaks of.
pub const INVOLVED: usize = 8;

/// A thread at one moment. The top of its stack may follow.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Sample {
    /// Which event, and in which process.
    pub header: Header,
    /// The thread.
    pub thread: Named,
    /// Its [`Thread::task`](crate::thread::Thread::task).
    pub task: u64,
    /// For an absence, what gets the CPU.
    pub next: Named,
    /// When it happened, or for a stretch of time, began.
    pub at: u64,
    /// The length of that stretch. For [`Moment::Running`], the time since the last interrupt.
    pub duration: u64,
    /// The time that it stands for. Zero if it was taken only to name a lock.
    pub weight: u64,
    /// For an absence, a [`Cause`](crate::scheduling::Cause).
    pub cause: u64,
    /// For an absence, its [`Thread::has_signalled`](crate::thread::Thread::has_signalled).
    pub has_signalled: u64,
    /// At a release, the image of the thread that is woken.
    pub waiters: Image,
    /// Return addresses in the kernel, innermost first, up to a zero.
    pub kernel: [u64; KERNEL_FRAMES],
    /// The thread pointer, from which the depth of its stack is measured.
    pub thread_pointer: u64,
    /// Those of the process's runtime.
    pub frames: Frames,
    /// The instruction, stack and frame pointers, and the link register.
    pub registers: [u64; 4],
    /// How many of `locks` are in use.
    pub count: u64,
    /// The locks that it waits for and holds.
    pub locks: [Involved; INVOLVED],
}

/// A thread's id and name.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Named {
    /// In its own namespace. Zero for the idle task.
    pub tid: u64,
    /// Padded with zeros.
    pub name: [u64; 2],
}

/// A thread's part in one lock.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Involved {
    /// The source that knows the lock.
    pub source: SourceId,
    /// Zero if the thread waits for it.
    pub held: u32,
    /// What that source calls the lock, or the class that it belongs to.
    pub lock: u64,
    /// Which lock of that class.
    pub address: u64,
    /// For [`Moment::Running`], how many threads wait for it. Otherwise, for how long in all they did.
    pub waiting: u64,
}

crate::plain_data!(Sample);
