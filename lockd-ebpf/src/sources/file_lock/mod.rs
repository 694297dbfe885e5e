//! Sleeps in `flock` and `fcntl`. As with futexes, the call is in the sleeper's registers. A nap that
//! follows a refused try is a wait too.

use lockd_common::polled::{FCNTL, is_short_nap};
use lockd_common::process::Process;
use lockd_common::samples::Sample;
use lockd_common::sleeps::SleepCounts;
use lockd_common::source::SourceId;
use lockd_common::sources::file_lock::{ID, WAITING_COMMANDS, key};
use lockd_common::survey::Sighting;
use lockd_common::thread::Thread;

use super::source::Source;
use crate::kernel::bpf;
use crate::kernel::file::File;
use crate::kernel::settings::setting;
use crate::kernel::task::{Registers, Task};
use crate::sleeps::{self, Release, Stacks, polled, table};

const LOCK_NB: u64 = 4;
const LOCK_UN: u64 = 8;
const F_UNLCK: u16 = 2;
/// A nap that begins later than this after the refusal has another reason.
const SOON_NS: u64 = 20_000_000;

pub struct FileLocks;

impl Source for FileLocks {
    const ID: SourceId = ID;

    #[inline(always)]
    fn inspect(process: &mut Process, thread: &mut Thread, _: u32, now: u64) {
        if thread.polled.held != 0 {
            polled::inspect(process, thread, polled_key(thread.polled.held), now);
        }
    }

    #[inline(always)]
    fn explain_sleep(process: &mut Process, thread: &mut Thread) -> bool {
        if is_lock_call(thread.call) {
            let lock = blocked_on(process, Task::current());
            let counts = (lock != 0).then(|| table::await_lock(process, thread, lock));
            counts
                .flatten()
                .is_some_and(|counts| sleeps::begin(process, thread, counts, 0, false))
        } else {
            thread.polled.refused != 0 && begin_nap(process, thread)
        }
    }

    #[inline(always)]
    fn describe_holds(_: &Process, thread: &Thread, sample: &mut Sample) {
        polled::describe(thread, sample);
    }

    #[inline(always)]
    fn wake(_: &mut Process, sleeper: &Thread, _: &mut SleepCounts, release: &mut Release) {
        if sleeper.wait.is_retried == 0 && is_release() {
            release.stacks = Stacks::Inside;
        }
    }

    #[inline(always)]
    fn switch_in(process: &mut Process, thread: &mut Thread, _: Task, away: u64) {
        polled::switch_in(process, thread, ID, away);
    }

    #[inline(always)]
    fn sighted(process: &mut Process, task: Task, sighting: &mut Sighting) -> u64 {
        if is_lock_call(sighting.call) {
            return blocked_on(process, task);
        }
        let file =
            polled::is_nap(sighting.call).then(|| polled::refused_to(process, task, sighting));
        file.filter(|&file| file != 0).map_or(0, |file| {
            polled::make_entry(process, polled_key(file), file);
            polled_key(file)
        })
    }
}

#[inline(always)]
fn is_lock_call(call: i32) -> bool {
    (call == setting!(calls.flock)) | (call == setting!(calls.fcntl))
}

#[inline(always)]
fn polled_key(file: u64) -> u64 {
    key(file >> 3, file & FCNTL != 0)
}

/// The key of the lock that a task in such a call waits for, or zero. Its entry is made if need be.
#[inline(never)]
fn blocked_on(process: &mut Process, task: Task) -> u64 {
    let registers = Registers::of(task);
    let (is_fcntl, command) = (
        registers.call() == setting!(calls.fcntl),
        registers.argument::<1>(),
    );
    let [first, second] = WAITING_COMMANDS;
    let waits = match is_fcntl {
        true => (command as u32 == first) | (command as u32 == second),
        false => command & (LOCK_NB | LOCK_UN) == 0,
    };
    if !waits {
        return 0;
    }
    let file = File::open(task, registers.argument::<0>() as u32);
    let lock = key(file.number() ^ file.device() << 28, is_fcntl);
    table::counts_made_if_need_be(process, lock).map_or(0, |counts| {
        if counts.shared.inode == 0 {
            // No byte is this far into a file, so no futex in it is taken for this lock.
            counts.shared = file.lock_at(u64::MAX - (lock & 1));
            file.copy_name(&mut counts.file_name);
        }
        lock
    })
}

/// The current thread has been refused a lock, and is falling asleep. Returns whether the daemon needs the
/// stack.
#[inline(never)]
fn begin_nap(process: &mut Process, thread: &mut Thread) -> bool {
    let (file, now) = (thread.polled.refused, thread.off_since);
    if now.wrapping_sub(thread.polled.refused_at) > SOON_NS {
        thread.polled.refused = 0;
        return false;
    }
    let naps = [setting!(calls.naps[0]), setting!(calls.naps[1])];
    let [first, second, third, ..] = Registers::current().arguments();
    let is_nap = is_short_nap(
        naps,
        thread.call,
        [first, second, third],
        now,
        bpf::user_pair,
    );
    bpf::opaque(is_nap.into()) != 0 && polled::begin(process, thread, polled_key(file), file)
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
