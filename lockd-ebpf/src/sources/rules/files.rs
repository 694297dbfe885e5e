//! A lock that is tried for with `fcntl`, between naps. No one wakes its waiters, so its holder is
//! followed from the write lock that it takes until it gives that up.

use aya_ebpf::macros::btf_tracepoint;
use aya_ebpf::programs::BtfTracePointContext;
use lockd_common::process::Process;
use lockd_common::samples::{Involved, RESUMED, Sample};
use lockd_common::sources::rules::{ID, key, shared};
use lockd_common::thread::Thread;

use crate::kernel::bpf::{self, field};
use crate::kernel::file;
use crate::kernel::settings::setting;
use crate::kernel::task::Task;
use crate::sample;
use crate::sleeps::{self, table};
use crate::state::{counts, processes, threads};

const F_WRLCK: u8 = 1;

#[btf_tracepoint(function = "posix_lock_inode")]
fn posix_lock_inode(context: BtfTracePointContext) {
    note(
        bpf::blur(context.arg(0)),
        bpf::blur(context.arg(1)),
        context.arg(2),
    );
}

#[inline(always)]
fn note(inode: u64, request: u64, result: i32) -> Option<()> {
    let task = Task::current();
    let process =
        processes::of_task(task).filter(|process| process.sources & u64::from(ID.bit()) != 0)?;
    let state =
        super::state(process).filter(|state| state.file_verdict != 0 && !task.is_exiting())?;
    let own = &mut threads::current(process, task.tid())?.sources.rules;
    let start: u64 = field(request, setting!(offsets.file_lock_start));
    let covers = start <= own.start && own.start <= field(request, setting!(offsets.file_lock_end));
    if result != 0 {
        own.refused = inode;
    } else if field::<u8>(request, setting!(offsets.file_lock_type)) == F_WRLCK {
        state.last_file = inode;
        if own.held == 0 {
            (own.held, own.start) = (inode, start);
        }
    } else if own.held == inode && covers {
        own.held = 0;
        sleeps::queue_of(&shared(inode))?.hold.released_at = bpf::now();
    }
    Some(())
}

/// Makes the entry of the lock on `inode`, and returns its key.
#[inline(never)]
pub fn lock(process: &mut Process, verdict: u64, inode: u64) -> u64 {
    let lock = key(verdict, inode);
    if let Some(totals) = table::counts_made_if_need_be(process, lock)
        && totals.shared.inode != inode
    {
        totals.shared = shared(inode);
        file::copy_name_of_inode(inode, &mut totals.file_name);
    }
    lock
}

/// The current thread has a write lock.
#[inline(never)]
pub fn inspect(process: &mut Process, thread: &mut Thread, now: u64) -> Option<()> {
    let (verdict, own) = (
        super::state(process)?.file_verdict,
        &mut thread.sources.rules,
    );
    let waiters = &sleeps::queue_of(&shared(own.held))?.waiters;
    (own.waited_ns, own.waiters) = (counts::total_waiting(waiters, now), waiters.away);
    own.lock = lock(process, verdict, own.held);
    thread.holding |= ID.bit();
    Some(())
}

#[inline(never)]
pub fn switch_in(process: &Process, thread: &mut Thread, away: u64) -> Option<()> {
    let (weight, own) = (thread.weight(), &mut thread.sources.rules);
    let before = core::mem::take(&mut own.waited_ns);
    // A writer that waits for readers holds up no one by its own fault.
    let totals = table::counts(process, own.lock).filter(|_| thread.awaited.lock != own.lock)?;
    let waiters = &sleeps::queue_of(&shared(own.held))?.waiters;
    own.waited_ns = counts::waiting_since(waiters, before, thread.on_since, away);
    if own.waited_ns != 0 {
        bpf::add(&mut totals.releasers_seen, 1);
        counts::count_switch(&mut totals.releasers, thread.cause, weight);
        counts::count_absence(
            &mut totals.releasers,
            thread.cause,
            weight * away,
            weight * own.waited_ns,
        );
    }
    Some(())
}

#[inline(never)]
pub fn describe(thread: &Thread, sample: &mut Sample) {
    let own = &thread.sources.rules;
    let waiting = if sample.header.kind == RESUMED {
        own.waited_ns
    } else {
        own.waiters
    };
    sample::involve(
        sample,
        Involved {
            source: ID,
            held: 1,
            lock: own.lock,
            address: own.lock,
            waiting,
        },
    );
}
