//! A thread of a watched process, as the kernel's map has it.

use crate::absences::Absences;
use crate::polled::Polled;
use crate::samples::Named;
use crate::source::SourceId;
use crate::sources::ThreadState;
use crate::wait::Wait;
use crate::wakers::Wakers;

/// A thread of a watched process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct ThreadKey {
    /// Its process.
    pub pid: u32,
    /// Its id in its own namespace, which is the one that records and lock words hold.
    pub tid: u32,
}

/// What the kernel remembers about a thread from one switch to the next.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Thread {
    /// The [`Image::since`](crate::process::Image::since) that this belongs to.
    pub image_since: u64,
    /// When it last got a CPU, or zero if the trace has not seen that.
    pub on_since: u64,
    /// When it lost its CPU, or zero while it runs.
    pub off_since: u64,
    /// Its CPU time then. Zero if the daemon made this entry.
    pub runtime_ns: u64,
    /// The system call that it was in when the sources last looked, or a negative number.
    pub call: i32,
    /// A [`Cause`](crate::scheduling::Cause).
    pub cause: u32,
    /// The [bits](SourceId::bit) of the sources that saw it hold a lock when they last looked.
    pub holding: u32,
    /// Nonzero if, since it got its CPU, it has woken a thread from a futex that looks like no lock.
    pub has_signalled: u16,
    /// Nonzero in a sleep that no signal ends.
    pub is_uninterruptible: u16,
    /// Its process's [`Quota::stopped_ns`](crate::process::Quota::stopped_ns) as it lost its CPU.
    /// Once it is back, what that has grown by.
    pub stopped_ns: u64,
    /// What it ran when the sources last looked, if its runtime schedules tasks of its own.
    pub task: u64,
    /// What it waited for then.
    pub awaited: Awaited,
    /// Its latest wait, if that was made of sleeps.
    pub wait: Wait,
    /// When a timer interrupt last found it running.
    pub ticked_at: u64,
    /// When its stack was last picked.
    pub sampled_at: u64,
    /// What got its CPU, if it left while it could run or held a lock.
    pub replaced_by: Named,
    /// Its locks on files.
    pub polled: Polled,
    /// Its latest times off a CPU.
    pub absences: Absences,
    /// Which threads have lately woken it.
    pub wakers: Wakers,
    /// Each source's own.
    pub sources: ThreadState,
}

/// What a thread waits for. The first source to explain a wait keeps it, so none is counted twice.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Awaited {
    /// [`SourceId::NONE`] if it waits for nothing that a source knows.
    pub source: SourceId,
    /// Zero if the wait may well be idle.
    pub is_lock: u32,
    /// What the source calls the lock.
    pub lock: u64,
    /// Where the lock is, or zero if that is not known.
    pub address: u64,
}

// With what the kernel adds to an entry of a map, a larger one would take 2 KiB.
const _: () = assert!(size_of::<Thread>() <= 960);

crate::plain_data!(ThreadKey, Thread);
