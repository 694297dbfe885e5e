//! Gives a source the threads that fell asleep before it could tell what they wait for.

use lockd_common::sleeps::source_of;
use lockd_common::source::SourceId;
use lockd_common::thread::ThreadKey;

use super::context::Context;
use crate::model::{Fact, LockClass, Trace};
use crate::process::threads;

/// A thread that is not known to be running, nor to wait for a lock of the source's.
#[derive(Clone, Copy)]
pub struct Candidate {
    /// In lockd's namespace, and in its own.
    pub outer: u32,
    pub tid: u32,
    /// When it left its CPU, or zero if the kernel programs have not met it.
    pub off_since: u64,
}

/// Look at each only after this, so that the kernel can tell whether it is still in the same sleep.
pub fn candidates(cx: &Context, source: SourceId) -> Vec<Candidate> {
    let candidate = |(outer, task): (u32, crate::model::Task)| {
        let (pid, tid) = (cx.pid(), task.tid);
        let known = cx.bpf.maps.threads.get(ThreadKey { pid, tid });
        let is_taken = known.is_some_and(|known| {
            known.off_since == 0 || (known.awaited.source == source && known.awaited.lock != 0)
        });
        (!is_taken).then(|| Candidate {
            outer,
            tid,
            off_since: known.map_or(0, |known| known.off_since),
        })
    };
    threads::all(cx.pid())
        .into_iter()
        .filter_map(candidate)
        .collect()
}

impl Candidate {
    /// It waits at `trace` for the lock with this key, and `word` is as in a
    /// [`Retried`](lockd_common::thread::Retried). Returns false if it has woken since.
    pub fn take(self, cx: &mut Context, key: u64, word: u64, trace: &Trace) -> bool {
        let Self { tid, off_since, .. } = self;
        let is_taken = cx
            .bpf
            .take_over_sleep(cx.image(), tid, key, word, off_since);
        if is_taken {
            let (class, trace) = (
                LockClass {
                    source: source_of(key),
                    key,
                },
                trace.clone(),
            );
            let since = if off_since == 0 {
                cx.image().since
            } else {
                off_since
            };
            cx.say(Fact::FoundAsleep {
                tid,
                class,
                since,
                trace,
            });
        }
        is_taken
    }
}
