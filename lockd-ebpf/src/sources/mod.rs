//! The sources of waits. Each has a folder of the same name in `lockd` and in `lockd-common`.

pub mod file_lock;
pub mod futex;
pub mod go;
pub mod hotspot;
pub mod instrumented;
pub mod kernel_lock;
pub mod postgres;
pub mod python;
pub mod rules;
mod source;
pub mod spin_loop;
pub mod sysv_semaphore;

use lockd_common::losses::Loss;
use lockd_common::process::{Image, Process};
use lockd_common::samples::{Involved, Moment};
use lockd_common::sleeps::SleepCounts;
use lockd_common::source::SourceId;
use lockd_common::thread::{Awaited, Thread};
use lockd_common::wait::State;
pub use source::Source;

use crate::kernel::maps;
use crate::kernel::task::Task;
use crate::sample::{self, Buffer};
use crate::sleeps::{self, table};

/// Runs `$step` with `$source` as each source that is on and has its bit in `$bits`. The verifier
/// does not look at the step of one that is off.
macro_rules! each_source {
    ($bits:expr, |$source:ident| $step:expr) => {
        $crate::sources::each_source!(@in [
            instrumented::Instrumented,
            rules::Rules,
            postgres::Postgres,
            go::Go,
            python::Python,
            hotspot::HotSpot,
            futex::Futexes,
            file_lock::FileLocks,
            sysv_semaphore::SysvSemaphores,
            kernel_lock::KernelLocks,
            spin_loop::SpinLoops
        ] $bits, $source, $step)
    };
    (@in [$($folder:ident::$name:ident),*] $bits:expr, $source:ident, $step:expr) => {$({
        type $source = $crate::sources::$folder::$name;
        let bit = <$source as $crate::sources::Source>::ID.bit();
        if $crate::kernel::settings::setting!(sources) & bit != 0 && $bits as u32 & bit != 0 {
            $step;
        }
    })*};
}
pub(crate) use each_source;

/// The counts of the lock that a thread sleeps on, whichever source has them.
#[inline(always)]
pub fn slept_on<'a>(image: Image, thread: &Thread) -> Option<&'a mut SleepCounts> {
    if thread.awaited.source == futex::Futexes::ID {
        futex::sleeps(image, thread.awaited.lock)
    } else {
        table::counts_of(image, thread.awaited.lock)
    }
}

/// Says that the thread waits for a source's lock. The counts are made if need be.
#[inline(always)]
pub fn await_lock<'a>(
    process: &mut Process,
    thread: &mut Thread,
    source: SourceId,
    lock: u64,
) -> Option<&'a mut SleepCounts> {
    if source == futex::Futexes::ID {
        futex::await_futex(process, thread, lock).map(|counts| &mut counts.sleeps)
    } else {
        table::await_lock(process, thread, lock)
    }
}

/// A thread that slept on a lock has a CPU again.
#[inline(never)]
pub fn resume(process: &Process, thread: &mut Thread, task: Task) {
    if let Some(counts) = slept_on(process.image, thread) {
        let is_doomed = task.is_doomed().into();
        sleeps::resume(
            counts,
            &mut thread.wait,
            thread.on_since,
            thread.stopped_ns,
            is_doomed,
        );
    } else {
        maps::lose(Loss::SLEEPS);
        thread.wait.state = State::Idle as u64;
    }
}

/// A sample of the current thread, with the locks that it waits for and holds.
#[inline(never)]
pub fn describe<'a>(moment: Moment, process: &Process, thread: &Thread) -> Option<&'a mut Buffer> {
    let buffer = sample::begin(moment, process)?;
    (buffer.sample.task, buffer.sample.cause) = (thread.task, thread.cause.into());
    let Awaited {
        source,
        lock,
        address,
        ..
    } = thread.awaited;
    if source != SourceId::NONE {
        sample::involve(
            &mut buffer.sample,
            Involved {
                source,
                held: 0,
                lock,
                address,
                waiting: 0,
            },
        );
    }
    if thread.is_uninterruptible != 0 && thread.awaited.is_lock != 0 {
        sample::add_kernel_stack(&mut buffer.sample);
    }
    each_source!(thread.holding, |S| S::describe_holds(
        process,
        thread,
        &mut buffer.sample
    ));
    Some(buffer)
}
