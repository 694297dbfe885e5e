//! Sleeps on futexes. No system call is probed: a thread that falls asleep still has its arguments
//! in its registers.
//!
//! | Hook in | Data out |
//! |---|---|
//! | The shared switch | Sleeps by futex, and whether its owner word names a thread |
//! | The shared wake-up | Which wake-ups are releases, and whether they come from peers |

mod maps;
mod sleep;
mod wake;

use lockd_common::process::Process;
use lockd_common::sleeps::SleepCounts;
use lockd_common::source::SourceId;
use lockd_common::sources::futex::{ID, WAIT_CALL, WAITV_CALL, is_wait};
use lockd_common::thread::Thread;

pub use self::maps::sleeps;
pub use self::sleep::await_futex;
use super::source::Source;
use crate::kernel::settings::setting;
use crate::kernel::task::Registers;
use crate::sleeps::Release;

pub struct Futexes;

impl Source for Futexes {
    const ID: SourceId = ID;

    #[inline(always)]
    fn explain_sleep(process: &mut Process, thread: &mut Thread) -> bool {
        let call = thread.call;
        ((call == setting!(calls.futex)) | (call == WAIT_CALL) | (call == WAITV_CALL))
            && sleep::begin(process, thread).unwrap_or(false)
    }

    #[inline(always)]
    fn wake(process: &mut Process, sleeper: &Thread, _: &mut SleepCounts, release: &mut Release) {
        wake::wake(process, sleeper, release);
    }

    #[inline(always)]
    fn switch_out(_: &mut Process, thread: &mut Thread) {
        sleep::note_yield(thread);
    }
}

/// The futex that the current thread is falling asleep on, as it does for a condition variable.
#[inline(always)]
pub fn word(thread: &Thread) -> Option<u64> {
    let registers = (thread.call == setting!(calls.futex)).then(Registers::current)?;
    is_wait(registers.argument::<1>() as u32).then(|| registers.argument::<0>())
}
