//! Sleeps in `flock` and `fcntl`. As with futexes, the call is in the sleeper's registers. A nap that
//! follows a refused try is a wait too.

mod naps;

use lockd_common::process::Process;
use lockd_common::samples::Sample;
use lockd_common::source::SourceId;
use lockd_common::sources::file_lock::{ID, WAITING_COMMANDS, key};
use lockd_common::thread::Thread;

use super::source::Source;
use crate::kernel::bpf;
use crate::kernel::file::File;
use crate::kernel::settings::setting;
use crate::kernel::task::{Registers, Task};
use crate::sleeps::{Release, following, polled, retried, table};

const LOCK_UN: u64 = 8;
const F_UNLCK: u16 = 2;

pub struct FileLocks;

impl Source for FileLocks {
    const ID: SourceId = ID;

    #[inline(always)]
    fn is_lock_call(call: i32) -> bool {
        (call == setting!(calls.flock)) | (call == setting!(calls.fcntl))
    }

    #[inline(always)]
    fn inspect(process: &mut Process, thread: &mut Thread, _: u32, now: u64) {
        if thread.polled.held != 0 {
            polled::inspect(process, thread, naps::key_of(thread.polled.held), now);
        }
    }

    #[inline(always)]
    fn explain_sleep(process: &mut Process, thread: &mut Thread) -> bool {
        if Self::is_lock_call(thread.call as i32) {
            begin(process, thread).unwrap_or(false)
        } else {
            thread.polled.refused != 0 && naps::begin(process, thread)
        }
    }

    #[inline(always)]
    fn describe_holds(_: &Process, thread: &Thread, sample: &mut Sample) {
        polled::describe(thread, sample);
    }

    #[inline(always)]
    fn wake(process: &mut Process, sleeper: &mut Thread) {
        let is_release = sleeper.awaited.lock != sleeper.retried.lock && is_release();
        table::wake(process, sleeper, is_release.then_some(Release::INSIDE));
    }

    #[inline(always)]
    fn switch_in(process: &mut Process, thread: &mut Thread, task: Task, away: u64) {
        if thread.awaited.source == ID {
            if thread.awaited.lock == thread.retried.lock {
                retried::switch_in(process, thread, task, away);
            } else {
                table::end(process, thread, task, away);
            }
        }
        polled::switch_in(process, thread, ID, away);
    }
}

#[inline(never)]
fn begin(process: &mut Process, thread: &mut Thread) -> Option<bool> {
    let registers = Registers::current();
    let is_fcntl = registers.call() == setting!(calls.fcntl);
    let command = registers.argument::<1>() as u32;
    if is_fcntl && command != WAITING_COMMANDS[0] && command != WAITING_COMMANDS[1] {
        return None;
    }
    let file = File::open(registers.argument::<0>() as u32);
    let lock = key(file.number() ^ file.device() << 28, is_fcntl);
    let totals = table::await_lock(process, thread, lock)?;
    if totals.shared.inode == 0 {
        // No byte is this far into a file, so no futex in it is taken for this lock.
        totals.shared = file.lock_at(u64::MAX - (lock & 1));
        file.copy_name(&mut totals.file_name);
    }
    following::add_sleeper(process, thread, totals);
    Some(table::begin(totals, thread))
}

/// A waiter that goes back to sleep also wakes those that had queued behind it.
#[inline(never)]
fn is_release() -> bool {
    let registers = Registers::current();
    match registers.call() {
        _ if Task::current().is_exiting() => true,
        call if call == setting!(calls.flock) => registers.argument::<1>() & LOCK_UN != 0,
        call if call == setting!(calls.fcntl) => {
            bpf::user(registers.argument::<2>()) == Some(F_UNLCK)
        }
        call => call == setting!(calls.close),
    }
}
