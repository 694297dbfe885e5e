//! Hook in: switches of a watched process's threads. Data out: how long each waiter stood still
//! while the process's CPU quota was spent.
//!
//! The quota often runs out just as a lock changes hands. No holder is throttled then, but the
//! waiter that is woken cannot run, and the others sleep behind it.

use lockd_common::process::Process;
use lockd_common::thread::Thread;

use crate::kernel::bpf;
use crate::kernel::task::{RunQueue, Task};

/// The longest period that a quota can have. A process that is still for longer is asleep.
const LONGEST_STOP_NS: u64 = 1_000_000_000;

/// A stop may begin whenever a thread leaves while one of the process's run queues is throttled.
/// Returns whether its own is.
#[inline(always)]
pub fn switch_out(process: &mut Process, thread: &mut Thread, task: Task, now: u64) -> bool {
    let (quota, own) = (&mut process.quota, task.throttled_run_queue());
    if let Some(own) = own {
        quota.queue = own.0;
    } else if quota.queue != 0 && !RunQueue(quota.queue).is_throttled() {
        quota.queue = 0;
    }
    if quota.queue != 0 {
        quota.since = now;
    }
    thread.stopped_ns = quota.stopped_ns;
    own.is_some()
}

/// It ends when any thread gets a CPU. Leaves in the thread how much of its absence was such stops.
#[inline(always)]
pub fn switch_in(process: &mut Process, thread: &mut Thread, away: u64) {
    let quota = &mut process.quota;
    if quota.since != 0 {
        // Every CPU gets its quota back at the same moment, and only one may count the stop.
        let since = bpf::swap(&mut quota.since, 0);
        if since != 0 {
            let length = thread.on_since.saturating_sub(since).min(LONGEST_STOP_NS);
            quota.last_ns = length;
            bpf::add(&mut quota.stopped_ns, length);
        }
    }
    thread.stopped_ns = quota.stopped_ns.saturating_sub(thread.stopped_ns).min(away);
}
