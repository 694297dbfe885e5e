//! The engine's thread, and the way to ask it for a snapshot.

use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use tokio::sync::oneshot;

use super::{Engine, Scope};
use crate::config::Config;
use crate::diagnosis::Evidence;
use crate::limits::Limits;
use crate::snapshot::Snapshot;

/// How often all but large arenas are read with no one asking. It bounds what is lost when the last
/// copy of one cannot be made.
const ROUND: Duration = Duration::from_secs(2);

enum Request {
    Snapshot(oneshot::Sender<Arc<Snapshot>>),
    Evidence(oneshot::Sender<Evidence>),
    Ping(oneshot::Sender<()>),
    Reconfigure(Box<Config>, oneshot::Sender<Result<()>>),
    ReloadFailed(oneshot::Sender<()>),
    Audit(oneshot::Sender<()>),
}

#[derive(Clone)]
pub struct Handle {
    requests: mpsc::Sender<Request>,
    wake: Arc<OwnedFd>,
    diagnosing: Arc<tokio::sync::Mutex<()>>,
}

impl Handle {
    /// Returns once everything in `scope` is being watched.
    pub async fn start(scope: Scope, limits: Limits) -> Result<Self> {
        let wake = Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?);
        let ((requests, inbox), (started, outcome)) = (mpsc::channel(), oneshot::channel());
        let handle = Self {
            requests,
            wake: wake.clone(),
            diagnosing: Arc::default(),
        };
        thread::Builder::new()
            .name("lockd-engine".into())
            .spawn(move || match Engine::start(scope, limits) {
                Ok(engine) => {
                    let _ = started.send(Ok(()));
                    engine.serve(&inbox, &wake);
                }
                Err(error) => drop(started.send(Err(error))),
            })?;
        outcome.await.context(STOPPED)?.map(|()| handle)
    }

    /// The figures as of now, with findings, stacks, stalls and deadlocks.
    pub async fn diagnosis(&self) -> Result<Arc<Snapshot>> {
        // One at a time, since each may hold much DWARF.
        let turn = self.diagnosing.clone().lock_owned().await;
        let evidence = self.ask(Request::Evidence).await?;
        let diagnose = move || {
            let _turn = turn;
            Arc::new(evidence.diagnose())
        };
        Ok(tokio::task::spawn_blocking(diagnose).await?)
    }

    /// The figures alone, which is quick.
    pub async fn snapshot(&self) -> Result<Arc<Snapshot>> {
        self.ask(Request::Snapshot).await
    }

    /// Returns when the engine has shown that it is not stuck.
    pub async fn ping(&self) -> Result<()> {
        self.ask(Request::Ping).await
    }

    /// Returns once the new targets are being watched. If it fails, nothing has changed.
    pub async fn reconfigure(&self, config: &Config) -> Result<()> {
        let config = Box::new(config.clone());
        self.ask(|reply| Request::Reconfigure(config, reply))
            .await?
    }

    /// Returns once the watched processes have been compared with `/proc`.
    pub async fn audit(&self) -> Result<()> {
        self.ask(Request::Audit).await
    }

    /// Snapshots show it until the next [`Self::reconfigure`] that succeeds.
    pub async fn note_failed_reload(&self) {
        // An engine that has stopped makes no snapshots.
        let _ = self.ask(Request::ReloadFailed).await;
    }

    async fn ask<T>(&self, request: impl FnOnce(oneshot::Sender<T>) -> Request) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.requests.send(request(reply)).ok().context(STOPPED)?;
        rustix::io::write(&*self.wake, &1u64.to_ne_bytes())?;
        answer.await.context(STOPPED)
    }
}

const STOPPED: &str = "the engine has stopped; this is a bug in lockd";

impl Engine {
    fn serve(mut self, inbox: &mpsc::Receiver<Request>, wake: &OwnedFd) {
        let mut next_round = Instant::now() + ROUND;
        loop {
            self.sleep(wake, next_round);
            self.kernel.log.flush();
            self.take_events();
            // Those who asked before it was made can share a snapshot.
            let mut shared = None;
            for request in inbox.try_iter().collect::<Vec<_>>() {
                match request {
                    Request::Snapshot(reply) => drop(
                        reply.send(
                            shared
                                .get_or_insert_with(|| Arc::new(self.snapshot()))
                                .clone(),
                        ),
                    ),
                    Request::Evidence(reply) => drop(reply.send(self.evidence())),
                    Request::Ping(reply) => drop(reply.send(())),
                    Request::Reconfigure(config, reply) => {
                        drop(reply.send(self.reconfigure(*config)))
                    }
                    Request::Audit(reply) => {
                        self.audit();
                        let _ = reply.send(());
                    }
                    Request::ReloadFailed(reply) => {
                        self.reload_failed = true;
                        let _ = reply.send(());
                    }
                }
            }
            if Instant::now() >= next_round {
                self.collect_what_is_due();
                self.follow_selectors();
                self.sweep();
                next_round = Instant::now() + ROUND;
            }
        }
    }

    fn sleep(&self, wake: &OwnedFd, until: Instant) {
        // SAFETY: the logger keeps its descriptor open, and outlives this call.
        let log = unsafe { BorrowedFd::borrow_raw(self.kernel.log.as_raw_fd()) };
        let mut sources = [
            PollFd::new(&self.kernel.events, PollFlags::IN),
            PollFd::new(&log, PollFlags::IN),
            PollFd::new(wake, PollFlags::IN),
        ];
        let timeout =
            Timespec::try_from(until.saturating_duration_since(Instant::now())).unwrap_or_default();
        // An interruption only makes the loop go round early.
        let _ = poll(&mut sources, Some(&timeout));
        let _ = rustix::io::read(wake, &mut [0; 8]);
    }
}
