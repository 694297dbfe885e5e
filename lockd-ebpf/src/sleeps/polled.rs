//! File locks that are [polled](lockd_common::polled). No one wakes their waiters, so a holder is
//! followed from the write lock that it takes until it gives that up.

use lockd_common::polled::{FCNTL, Polled, shared};
use lockd_common::process::Process;
use lockd_common::samples::{Involved, Moment, Sample};
use lockd_common::shares::share;
use lockd_common::sleeps::{SleepCounts, source_of};
use lockd_common::source::SourceId;
use lockd_common::survey::Sighting;
use lockd_common::thread::Thread;
use lockd_common::wait::NO_WAKE;

use super::release::{self, Ended, Release, Stacks};
use super::{queue_of, table};
use crate::kernel::global::global;
use crate::kernel::settings::setting;
use crate::kernel::task::Task;
use crate::kernel::{bpf, file};
use crate::sample;
use crate::state::{counts, threads};

#[inline(always)]
pub fn is_nap(call: i32) -> bool {
    (call == setting!(calls.naps[0])) | (call == setting!(calls.naps[1]))
}

/// For a thread that has been sighted in a nap: the file that it was refused just before, or zero.
#[inline(never)]
pub fn refused_to(process: &Process, task: Task, sighting: &mut Sighting) -> u64 {
    let own = threads::known(process, sighting.tid).map(|thread| &thread.polled);
    own.filter(|own| own.slept_before + 1 == task.sleeps() && own.refused != 0)
        .map_or(0, |own| {
            sighting.grants = own.grants + 1;
            own.refused
        })
}

/// The current thread has got a write lock on `file`.
#[inline(always)]
pub fn take(process: &Process, thread: &mut Thread, file: u64, start: u64, now: u64) {
    if thread.wait.word == NO_WAKE {
        super::finish(process.image, &mut thread.wait);
    }
    // One that others poll for goes on being followed.
    if thread.polled.held != file && thread.polled.lock == 0 {
        let queue = queue_of(&shared(file));
        thread.polled = Polled {
            grants: thread.polled.grants,
            held: file,
            start,
            taken_at: now,
            waited_before_ns: queue.map_or(0, |queue| {
                // The last holder may have let go by exiting.
                queue.hold.released_at = now;
                queue.waiters.total(now)
            }),
            ..Polled::default()
        };
    }
}

/// It has let go of the one that it held.
#[inline(always)]
pub fn let_go(process: &Process, own: &mut Polled, now: u64) -> Option<()> {
    let (file, lock) = (
        core::mem::take(&mut own.held),
        core::mem::take(&mut own.lock),
    );
    let queue = queue_of(&shared(file))?;
    queue.hold.released_at = now;
    let (totals, length) = (
        table::counts(process, lock)?,
        now.saturating_sub(own.taken_at),
    );
    let waited = queue.waiters.since(own.waited_before_ns, now, length);
    let hold = Ended {
        release: Release {
            source: source_of(lock),
            stacks: Stacks::None,
            lock,
            address: lock,
        },
        waiters: process.image,
        from: own.taken_at,
        until: now,
        waiting_ns: waited,
        away: share(own.away_ns, length),
    };
    (waited != 0).then(|| release::count_hold(totals, &hold))
}

/// The current thread naps, since it has been refused `file`. `lock` is a source's key for that. Returns
/// whether the daemon needs the stack.
#[inline(always)]
pub fn begin(process: &mut Process, thread: &mut Thread, lock: u64, file: u64) -> bool {
    thread.polled.refused = 0;
    make_entry(process, lock, file);
    table::begin_retried(process, thread, source_of(lock), lock, NO_WAKE)
}

global! {
    make_polled_entry = pub fn make_entry(process: &mut Process; lock, file) {
        let name = |totals: &mut SleepCounts| {
            totals.shared = shared(file);
            file::copy_name_of_inode(file & !FCNTL, &mut totals.file_name);
        };
        let totals = table::counts_made_if_need_be(process, lock);
        totals.filter(|totals| totals.shared.inode != file).map(name).is_some().into()
    }
}

global! {
    /// The current thread has a write lock, for which a source has the key `lock`. The first source to
    /// come keeps it.
    inspect_polled = pub fn inspect(process: &mut Process, thread: &mut Thread; lock, now) {
        let own = &mut thread.polled;
        let Some(queue) = queue_of(&shared(own.held)).filter(|_| own.lock == 0 || own.lock == lock) else {
            return 0;
        };
        if queue.hold.released_at > own.taken_at && own.held & FCNTL == 0 {
            // Another thread has unlocked it.
            (own.held, own.lock) = (0, 0);
            return 0;
        }
        (own.waited_ns, own.waiters) = (queue.waiters.total(now), queue.waiters.away);
        own.lock = lock;
        thread.holding |= SourceId(source_of(lock).0 & SourceId::MOST).bit();
        make_entry(process, lock, own.held)
    }
}

/// The thread is back on a CPU, with a lock that [`inspect`] has found.
#[inline(always)]
pub fn switch_in(process: &mut Process, thread: &mut Thread, source: SourceId, away: u64) {
    if thread.holding & source.bit() != 0 {
        charge_absence(process, thread, away);
    }
}

global! {
    charge_polled_absence = fn charge_absence(process: &mut Process, thread: &mut Thread; away) {
        count_absence(process, thread, away).is_some().into()
    }
}

#[inline(always)]
fn count_absence(process: &Process, thread: &mut Thread, away: u64) -> Option<()> {
    let own = &mut thread.polled;
    let before = core::mem::take(&mut own.waited_ns);
    own.away_ns += away;
    // A writer that waits for readers holds up no one by its own fault.
    let totals = table::counts(process, own.lock).filter(|_| thread.awaited.lock != own.lock)?;
    let waiters = &queue_of(&shared(own.held))?.waiters;
    own.waited_ns = waiters.since(before, thread.on_since, away);
    if own.waited_ns != 0 {
        bpf::add(&mut totals.releasers_seen, 1);
        counts::count_switch(&mut totals.releasers, thread.cause);
        counts::count_absence(&mut totals.releasers, thread.cause, away, own.waited_ns);
    }
    Some(())
}

#[inline(never)]
pub fn describe(thread: &Thread, sample: &mut Sample) {
    let own = &thread.polled;
    let waiting = if sample.header.kind == Moment::Resumed as u32 {
        own.waited_ns
    } else {
        own.waiters
    };
    sample::involve(
        sample,
        Involved {
            source: source_of(own.lock),
            held: 1,
            lock: own.lock,
            address: own.lock,
            waiting,
        },
    );
}
