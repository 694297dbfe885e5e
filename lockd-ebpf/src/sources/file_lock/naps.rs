//! Tells the naps of a thread that polls for a file's lock from its other sleeps.

use lockd_common::polled::FCNTL;
use lockd_common::process::Process;
use lockd_common::sources::file_lock::key;
use lockd_common::thread::Thread;

use crate::kernel::bpf;
use crate::kernel::settings::setting;
use crate::kernel::task::Registers;
use crate::sleeps::polled;

/// A nap that begins later than this after the refusal has another reason.
const SOON_NS: u64 = 20_000_000;
/// A thread that sleeps for longer has given up, or stands by.
const LONGEST_NS: u64 = 1_000_000_000;
const TIMER_ABSTIME: u64 = 1;

#[inline(always)]
pub fn key_of(file: u64) -> u64 {
    key(file >> 3, file & FCNTL != 0)
}

/// The current thread has been refused a lock, and is falling asleep. Returns whether the daemon needs the
/// stack.
#[inline(never)]
pub fn begin(process: &mut Process, thread: &mut Thread) -> bool {
    let (file, now) = (thread.polled.refused, thread.off_since);
    if now.wrapping_sub(thread.polled.refused_at) > SOON_NS {
        thread.polled.refused = 0;
        return false;
    }
    length(thread.call as i32, now) <= LONGEST_NS
        && polled::begin(process, thread, key_of(file), file)
}

/// The most that a `u64` has if the call is no nap, or is one until a time of day.
#[inline(never)]
fn length(call: i32, now: u64) -> u64 {
    let registers = Registers::current();
    let (time, from) = if call == setting!(calls.naps[0]) {
        (registers.argument::<0>(), 0)
    } else if call == setting!(calls.naps[1]) {
        let is_absolute = registers.argument::<1>() & TIMER_ABSTIME;
        (registers.argument::<2>(), now * is_absolute)
    } else {
        return u64::MAX;
    };
    let length = bpf::user_pair(time).map_or(u64::MAX, |[seconds, nanoseconds]| {
        let time = seconds.min(u32::MAX.into()) * 1_000_000_000;
        time.wrapping_add(nanoseconds).saturating_sub(from)
    });
    bpf::opaque(length as usize) as u64
}
