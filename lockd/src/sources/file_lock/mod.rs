//! Sleeps in `flock` and `fcntl`, and naps between tries that they have refused, by the name of the file.

mod list;

use lockd_common::polled::is_polled;
use lockd_common::sleeps::{SleepCounts, source_of};
use lockd_common::sources::file_lock::{self as kernel, ID};
use lockd_common::survey::Sighting;

use self::list::List;
use super::context::Context;
use super::polled;
use super::sleeps::{self, Locks, SleepSource, Sleeper};
use super::source::{Definition, Notice};
use super::survey::{ByKernel, Explain, Explained};
use crate::bpf::{Programs, Reach};
use crate::model::clock::SECOND;
use crate::model::text::mask;
use crate::model::{Fact, Guards, Hold, Holder, Kind, LockId, Trace, Wait};
use crate::process::memory::Memory;
use crate::process::{procfs, threads};

const POLLED_CURE: &str = "Do the slow work before taking the file's lock, or give each user a file of its own. \
    Its waiters nap between tries, and sleep on after it is free: let them block in flock or fcntl instead. \
    `lslocks` shows who holds it.";

const SESSION_CURE: &str = "PHP locks a session's file from session_start() to the end of the request, so one \
    user's requests run one at a time. Call session_write_close() before the slow work, or start sessions that \
    are only read with read_and_close.";

pub static DEFINITION: Definition = Definition {
    programs: Programs {
        source: ID,
        name: "file_lock",
        reach: Reach::Selected,
        requires: sleeps::requires_file_locks,
        tracepoints: &["sched_waking", "posix_lock_inode", "flock_lock_inode"],
        others: &[],
        maps: |_| Vec::new(),
        globals: |_| Vec::new(),
    },
    losses: &[],
    explainer: Some(|| Box::new(Explainer)),
    capacities: |_| Vec::new(),
    start: |_| Ok(SleepSource::start(ID, FileLocks::default())),
};

#[derive(Default)]
struct FileLocks {
    /// As of this round, if it has been needed.
    list: Option<List>,
}

impl Locks for FileLocks {
    type Clue = ();

    fn clue_from(&mut self, _: &mut Context, _: u64, _: &Trace) -> Option<()> {
        Some(())
    }

    fn identify(
        &self,
        _: &Context,
        key: u64,
        counts: &SleepCounts,
        _: Option<&()>,
    ) -> Option<(String, Kind)> {
        let name = sleeps::file_name(counts);
        let label = if kernel::is_fcntl(key) {
            "fcntl_lock"
        } else {
            "flock"
        };
        let mut kind = Kind::slept_on(label, Guards::File);
        if is_polled(&counts.shared) {
            (kind.shows.holder, kind.cure) = (Holder::Followed, Some(POLLED_CURE.into()));
        }
        if name.as_deref() == Some(mask::PHP_SESSIONS) {
            kind.cure = Some(SESSION_CURE.into());
        }
        Some((name.unwrap_or_else(|| "unknown".into()), kind))
    }

    fn notice(&mut self, notice: Notice) {
        self.list.take_if(|_| matches!(notice, Notice::Round(_)));
    }

    fn say_waits(
        &mut self,
        cx: &mut Context,
        waits: Vec<Wait>,
        _: &dyn Fn(Sleeper) -> Option<Wait>,
    ) {
        for mut wait in waits {
            let blocker = || {
                self.list
                    .get_or_insert_with(List::read)
                    .blocker_of(cx.pid())
            };
            let blocker = (wait.age_ns >= SECOND / 2).then(blocker).flatten();
            if let Some((id, holder)) = blocker
                && let Some(tid) = only_thread(holder, cx.pid())
            {
                wait.lock = LockId::Listed(id);
                let (class, lock, age_ns) = (wait.class, wait.lock, 0);
                cx.say(Fact::Holding(Hold {
                    tid,
                    class,
                    lock,
                    age_ns,
                }));
            }
            if let Some((_, holder)) = blocker {
                // It may have left the lock to a child.
                let name = threads::name(holder).unwrap_or_else(|| "which has ended".into());
                cx.say(Fact::HeldBy(wait.lock, holder, name));
            }
            cx.say(Fact::Waiting(wait));
        }
    }
}

#[derive(Clone)]
struct Explainer;

impl Explain for Explainer {
    fn explain(&mut self, thread: &Sighting, memory: &Memory) -> Explained {
        match thread.grants {
            0 => ByKernel(ID).explain(thread, memory),
            _ if source_of(thread.awaited) == ID && polled::is_short_nap(thread, memory) => {
                polled::wait(thread)
            }
            _ => Explained::Not,
        }
    }
}

/// A file lock belongs to a process. Only if that has one thread is it certain that the lock stays
/// held while the thread waits. The id is the one that `waiter` would know it by.
fn only_thread(pid: u32, waiter: u32) -> Option<u32> {
    let is_known = threads::some_names(pid).len() == 1
        && procfs::pid_namespace(pid) == procfs::pid_namespace(waiter);
    procfs::own_pid(pid)
        .filter(|_| is_known)
        .map(|tid| tid as u32)
}
