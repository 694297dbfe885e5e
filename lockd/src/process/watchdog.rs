//! Runs what a watched process can make block on a thread that can be left behind.
//!
//! A read of a process's memory or files, and of much of `/proc/PID`, can sleep for ever: on a FUSE
//! or network file system that has hung, on a page that `userfaultfd` never fills, or on a lock that
//! a thread of the process holds while it sleeps on one of those. No such call can be cancelled. So
//! a worker makes it, and if the worker hangs, its subject is skipped until the call returns.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};
use std::{fmt, fs, io, thread};

use super::file::FileId;

/// A worker that has slept this long in one call has hung. Time on a CPU, or in the queue for one,
/// does not count.
const PATIENCE: Duration = Duration::from_secs(1);
/// Many subjects can hang at once. All together may cost the caller this much, and from then on a
/// tenth of its time. Past that, a worker has hung once it is found asleep twice.
const TOTAL_PATIENCE: Duration = Duration::from_secs(3);
const CHECK_EVERY: Duration = Duration::from_millis(10);

/// What a call can hang on.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Subject {
    Process(u32),
    File(FileId),
    Path(PathBuf),
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Process(pid) => write!(f, "process {pid}"),
            Self::File(file) => write!(f, "{file}"),
            Self::Path(path) => write!(f, "{}", path.display()),
        }
    }
}

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Hung {
    /// Each with the jobs that must still be done, once its worker is free.
    subjects: HashMap<Subject, Vec<Job>>,
    unreported: Vec<Subject>,
}

fn hung() -> MutexGuard<'static, Hung> {
    static HUNG: LazyLock<Mutex<Hung>> = LazyLock::new(Mutex::default);
    HUNG.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The subjects that have hung since the last call.
pub fn newly_hung() -> Vec<Subject> {
    std::mem::take(&mut hung().unreported)
}

thread_local! {
    static WORKER: RefCell<Option<Worker>> = const { RefCell::new(None) };
    static IS_WORKER: Cell<bool> = const { Cell::new(false) };
    /// When this thread will have all of its patience back.
    static RESTED_AT: Cell<Instant> = Cell::new(Instant::now());
}

/// The result of `call`, or an error of the kind `TimedOut` if it or an earlier one has hung.
pub fn run<T: Send + 'static>(
    subject: Subject,
    call: impl FnOnce() -> T + Send + 'static,
) -> io::Result<T> {
    if IS_WORKER.get() {
        return Ok(call());
    }
    let timed_out = || io::Error::new(io::ErrorKind::TimedOut, "reading it has hung");
    if hung().subjects.contains_key(&subject) {
        return Err(timed_out());
    }
    let worker = WORKER.take().map_or_else(Worker::start, Ok)?;
    let (reply, answer) = mpsc::sync_channel(1);
    worker.give(move || drop(reply.send(call())));
    let mut asleep = Duration::ZERO;
    loop {
        match answer.recv_timeout(CHECK_EVERY) {
            Ok(result) => {
                WORKER.set(Some(worker));
                return Ok(result);
            }
            Err(RecvTimeoutError::Disconnected) => {
                return Err(io::Error::other("it cannot be parsed"));
            }
            Err(RecvTimeoutError::Timeout) if worker.is_asleep() => asleep += CHECK_EVERY,
            Err(RecvTimeoutError::Timeout) => continue,
        }
        if (!spend_patience() && asleep > CHECK_EVERY) || asleep >= PATIENCE {
            worker.leave_behind(subject);
            return Err(timed_out());
        }
    }
}

/// Drops `value`, which can block as closing a file can. If its subject has hung, that waits.
pub fn dispose(subject: Subject, value: impl Send + 'static) {
    if let Some(later) = hung().subjects.get_mut(&subject) {
        return later.push(Box::new(move || drop(value)));
    }
    let _ = run(subject, move || drop(value));
}

/// Accounts for one check that found a worker asleep. Returns whether any patience is left.
fn spend_patience() -> bool {
    let now = Instant::now();
    let rested_at = RESTED_AT.get().max(now);
    let is_left = rested_at - now < 10 * TOTAL_PATIENCE;
    if is_left {
        RESTED_AT.set(rested_at + 10 * CHECK_EVERY);
    }
    is_left
}

/// A thread that does jobs in order, and ends when this is dropped and they are done.
struct Worker {
    jobs: Sender<Job>,
    tid: Arc<OnceLock<i32>>,
}

impl Worker {
    fn start() -> io::Result<Self> {
        let (jobs, inbox) = mpsc::channel::<Job>();
        let tid = Arc::<OnceLock<i32>>::default();
        let own = tid.clone();
        thread::Builder::new()
            .name("lockd-reader".into())
            .spawn(move || {
                IS_WORKER.set(true);
                let _ = own.set(rustix::thread::gettid().as_raw_pid());
                inbox.into_iter().for_each(|job| job());
            })?;
        Ok(Self { jobs, tid })
    }

    fn give(&self, job: impl FnOnce() + Send + 'static) {
        let _ = self.jobs.send(Box::new(job));
    }

    fn is_asleep(&self) -> bool {
        let state = |tid| {
            let stat = fs::read_to_string(format!("/proc/self/task/{tid}/stat")).ok()?;
            stat.rsplit_once(") ")?.1.chars().next()
        };
        self.tid.get().is_some_and(|tid| state(tid) != Some('R'))
    }

    fn leave_behind(self, subject: Subject) {
        {
            let mut hung = hung();
            hung.subjects.entry(subject.clone()).or_default();
            hung.unreported.push(subject.clone());
        }
        self.give(move || {
            let later = hung().subjects.remove(&subject);
            later.into_iter().flatten().for_each(|job| job());
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_subject_that_hangs_is_skipped_until_it_returns_and_others_go_on() {
        let (stuck, other) = (Subject::Process(u32::MAX), Subject::Process(u32::MAX - 1));
        let (release, gate) = mpsc::channel::<()>();
        let error = run(stuck.clone(), move || gate.recv()).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::TimedOut);
        assert!(run(stuck.clone(), || panic!("it must not be tried")).is_err());
        assert_eq!(run(other, || 7).unwrap(), 7);

        let (closed, is_closed) = mpsc::channel::<()>();
        dispose(stuck.clone(), closed);
        assert_eq!(is_closed.try_recv(), Err(mpsc::TryRecvError::Empty));
        drop(release);
        assert!(is_closed.recv().is_err());
        assert_eq!(run(stuck, || 7).unwrap(), 7);
    }

    #[test]
    fn a_call_that_computes_for_long_has_not_hung() {
        let compute = || {
            let start = Instant::now();
            while start.elapsed() < PATIENCE + PATIENCE / 4 {}
        };
        run(Subject::Process(u32::MAX - 2), compute).unwrap();
    }
}
