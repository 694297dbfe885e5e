//! What the shared hooks ask of a source. A source may also have programs of its own.

use lockd_common::process::{Image, Process};
use lockd_common::samples::Sample;
use lockd_common::sleeps::SleepCounts;
use lockd_common::source::SourceId;
use lockd_common::sources::futex::is_release;
use lockd_common::survey::Sighting;
use lockd_common::thread::Thread;
use lockd_common::wait::ANY_WAKE;

use crate::kernel::settings::setting;
use crate::kernel::task::{Registers, Task};
use crate::sleeps::{Release, Stacks};

/// Each step but [`Source::last_look`] is taken only for a process that has the source's bit in `Process::sources`.
///
/// Those up to [`Source::switch_in`] run at every switch. They should be inlined, and call nothing
/// when there is nothing to do: the kernel's defences against speculation can make a return cost
/// tens of nanoseconds.
pub trait Source {
    const ID: SourceId;
    /// It explains the sleeps that no signal ends, and not the others.
    const IS_UNINTERRUPTIBLE: bool = false;

    /// The thread is current: it is leaving its CPU, or a timer has interrupted it. Sets the
    /// source's bit in `thread.holding` if it holds a lock, and `thread.awaited` if it waits for one.
    #[inline(always)]
    fn inspect(_: &mut Process, _: &mut Thread, _tid: u32, _now: u64) {}

    /// The current thread is falling asleep, and no source has explained why. Sets `thread.awaited`
    /// if this one can. Returns whether the daemon needs the stack, to tell what the lock is.
    #[inline(always)]
    fn explain_sleep(_: &mut Process, _: &mut Thread) -> bool {
        false
    }

    /// The same for a thread that a timer has interrupted, `interval` nanoseconds after the last one.
    #[inline(always)]
    fn explain_running(_: &mut Process, _: &mut Thread, _interval: u64) -> bool {
        false
    }

    /// The current task wakes a thread of the process, whose sleep this source has explained. Sets the
    /// release's `stacks` if the task has let go of the lock.
    #[inline(always)]
    fn wake(_: &mut Process, sleeper: &Thread, _: &mut SleepCounts, release: &mut Release) {
        if wakes_word(sleeper.wait.word) {
            release.stacks = Stacks::Inside;
        }
    }

    /// Adds the locks that the thread holds to a sample, each with the waiting for it.
    #[inline(always)]
    fn describe_holds(_: &Process, _: &Thread, _: &mut Sample) {}

    /// The thread has been inspected, and now leaves its CPU.
    #[inline(always)]
    fn switch_out(_: &mut Process, _: &mut Thread) {}

    /// The thread is back after `away` nanoseconds. It may not be current yet.
    #[inline(always)]
    fn switch_in(_: &mut Process, _: &mut Thread, _: Task, _away: u64) {}

    /// The survey has found the task off its CPU. Returns the key of what it waits for, if that takes
    /// the kernel's own memory to tell, and otherwise zero.
    #[inline(always)]
    fn sighted(_: &mut Process, _: Task, _: &mut Sighting) -> u64 {
        0
    }

    /// The current thread has taken a write lock on this [file](lockd_common::polled).
    #[inline(always)]
    fn locked_file(_: &Process, _file: u64) {}

    /// The child has a copy of its parent's memory.
    #[inline(always)]
    fn fork(_parent: &Process, _child: &mut Process) {}

    /// The current process's memory is about to go.
    #[inline(always)]
    fn before_unmap(_: &mut Process) {}

    /// The same for every selected process, with the source's bit or without: one may end before the
    /// daemon has understood it. It can be called in more than one thread.
    #[inline(always)]
    fn last_look(_: &mut Process) {}

    /// The image has ended.
    #[inline(always)]
    fn end(_: &Image) {}
}

/// SIGHUP, SIGINT, SIGQUIT, SIGKILL and SIGTERM, as bits. Whoever sends one stops the sleeper, and held no lock.
const ENDING_SIGNALS: u64 = 1 << 1 | 1 << 2 | 1 << 3 | 1 << 9 | 1 << 15;

/// Whether the current task's system call is a release, to a sleeper with this `Wait::word`.
#[inline(always)]
fn wakes_word(word: u64) -> bool {
    let registers = Registers::current();
    let call = registers.call();
    let wakes = (call == setting!(calls.futex)) & is_release(registers.argument::<1>() as u32);
    if word == ANY_WAKE {
        let ends_it = ENDING_SIGNALS >> (registers.argument::<1>() & 63) & 1 != 0;
        wakes | ((call == setting!(calls.kill)) & !ends_it) | (call == setting!(calls.write))
    } else {
        wakes & (registers.argument::<0>() == word)
    }
}
