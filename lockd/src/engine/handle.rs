//! The engine's thread, and the way to ask it for a snapshot.

use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use tokio::sync::oneshot;

use super::Engine;
use super::budget::REPORTS_NS;
use super::driver::Driver;
use super::settings::{Scope, Settings};
use crate::diagnosis::Evidence;
use crate::model::Snapshot;
use crate::model::census::Process;
use crate::model::clock;

/// How often all but large arenas are read with no one asking. It bounds what is lost when the last
/// copy of one cannot be made.
const ROUND: Duration = Duration::from_secs(2);

/// How often the budget is seen to while a window is open.
const IN_WINDOW: Duration = Duration::from_millis(100);

enum Request<T> {
    Snapshot(oneshot::Sender<Arc<T>>),
    Evidence(oneshot::Sender<Evidence>),
    Threads(oneshot::Sender<Vec<Process>>),
    Ping(oneshot::Sender<()>),
    Reconfigure(Box<Settings>, oneshot::Sender<Result<()>>),
    ReloadFailed(oneshot::Sender<()>),
}

/// `T` is the form in which its users want snapshots. Those who ask at once share one.
pub struct Handle<T> {
    requests: mpsc::Sender<Request<T>>,
    wake: Arc<OwnedFd>,
    diagnosing: Arc<tokio::sync::Mutex<()>>,
}

impl<T> Clone for Handle<T> {
    fn clone(&self) -> Self {
        Self {
            requests: self.requests.clone(),
            wake: self.wake.clone(),
            diagnosing: self.diagnosing.clone(),
        }
    }
}

impl<T: From<Snapshot> + Send + Sync + 'static> Handle<T> {
    /// Returns once everything in `scope` is being watched.
    pub async fn start(scope: Scope, settings: Settings) -> Result<Self> {
        let wake = Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?);
        let ((requests, inbox), (started, outcome)) = (mpsc::channel(), oneshot::channel());
        let handle = Self {
            requests,
            wake: wake.clone(),
            diagnosing: Arc::default(),
        };
        thread::Builder::new()
            .name("lockd-engine".into())
            .spawn(move || match Engine::start(scope, settings) {
                Ok(engine) => {
                    let _ = started.send(Ok(()));
                    serve(engine, &inbox, &wake);
                }
                Err(error) => drop(started.send(Err(error))),
            })?;
        outcome.await.context(STOPPED)?.map(|()| handle)
    }

    /// The figures as of now, with findings, stacks, stalls and deadlocks.
    pub async fn diagnosis(&self) -> Result<Arc<T>> {
        self.diagnose(Evidence::diagnose).await
    }

    /// The figures and stacks of the next stretch of time alone.
    pub async fn profile(&self, length: Duration) -> Result<Arc<T>> {
        let earlier = self.ask(Request::Evidence).await?;
        tokio::time::sleep(length).await;
        self.diagnose(move |evidence| evidence.since(&earlier).diagnose())
            .await
    }

    async fn diagnose(
        &self,
        diagnose: impl FnOnce(Evidence) -> Snapshot + Send + 'static,
    ) -> Result<Arc<T>> {
        // One at a time, since each may hold much DWARF.
        let turn = self.diagnosing.clone().lock_owned().await;
        let evidence = self.ask(Request::Evidence).await?;
        let diagnose = move || {
            let _turn = turn;
            let before_ns = clock::thread_cpu_ns();
            let diagnosis = Arc::new(diagnose(evidence).into());
            REPORTS_NS.fetch_add(clock::thread_cpu_ns() - before_ns, Relaxed);
            diagnosis
        };
        Ok(tokio::task::spawn_blocking(diagnose).await?)
    }

    /// The figures alone, which is quick, and no more series than a scrape may have.
    pub async fn snapshot(&self) -> Result<Arc<T>> {
        self.ask(Request::Snapshot).await
    }

    /// What every task of every watched process is doing now.
    pub async fn threads(&self) -> Result<Vec<Process>> {
        self.ask(Request::Threads).await
    }

    /// Returns when the engine has shown that it is not stuck.
    pub async fn ping(&self) -> Result<()> {
        self.ask(Request::Ping).await
    }

    /// Returns once the new targets are being watched. If it fails, nothing has changed.
    pub async fn reconfigure(&self, settings: Settings) -> Result<()> {
        self.ask(|reply| Request::Reconfigure(settings.into(), reply))
            .await?
    }

    /// Snapshots show it until the next [`Self::reconfigure`] that succeeds.
    pub async fn note_failed_reload(&self) {
        // An engine that has stopped makes no snapshots.
        let _ = self.ask(Request::ReloadFailed).await;
    }

    async fn ask<A>(&self, request: impl FnOnce(oneshot::Sender<A>) -> Request<T>) -> Result<A> {
        let (reply, answer) = oneshot::channel();
        self.requests.send(request(reply)).ok().context(STOPPED)?;
        rustix::io::write(&*self.wake, &1u64.to_ne_bytes())?;
        answer.await.context(STOPPED)
    }
}

const STOPPED: &str = "the engine has stopped; this is a bug in lockd";

fn serve<T: From<Snapshot>>(
    mut engine: Engine,
    inbox: &mpsc::Receiver<Request<T>>,
    wake: &OwnedFd,
) {
    // A deadlock must be read while its process lives.
    let round = if engine.tracker.driver.single_run {
        ROUND / 2
    } else {
        ROUND
    };
    let mut next_round = Instant::now() + round;
    let mut due = next_round;
    loop {
        sleep(&engine.tracker.driver, wake, due);
        engine.take_events();
        // Those who asked before it was made can share a snapshot.
        let mut shared = None;
        for request in inbox.try_iter().collect::<Vec<_>>() {
            match request {
                Request::Snapshot(reply) => drop(
                    reply.send(
                        shared
                            .get_or_insert_with(|| Arc::new(T::from(engine.scrape())))
                            .clone(),
                    ),
                ),
                Request::Evidence(reply) => drop(reply.send(engine.evidence())),
                Request::Threads(reply) => drop(reply.send(engine.threads())),
                Request::Ping(reply) => drop(reply.send(())),
                Request::Reconfigure(settings, reply) => {
                    drop(reply.send(engine.reconfigure(*settings)))
                }
                Request::ReloadFailed(reply) => {
                    engine.reload_failed = true;
                    let _ = reply.send(());
                }
            }
        }
        if Instant::now() >= next_round {
            engine.do_round();
            next_round = Instant::now() + round;
        }
        due = match engine.tracker.keep_budget() {
            true => next_round.min(Instant::now() + IN_WINDOW),
            false => next_round,
        };
    }
}

fn sleep(Driver { bpf, surveyor, .. }: &Driver, wake: &OwnedFd, until: Instant) {
    // SAFETY: the logger keeps its descriptor open, and outlives this call.
    let log = unsafe { BorrowedFd::borrow_raw(bpf.log.as_raw_fd()) };
    let mut sources = vec![
        PollFd::new(&bpf.events, PollFlags::IN),
        PollFd::new(&log, PollFlags::IN),
        PollFd::new(wake, PollFlags::IN),
    ];
    sources.extend(
        surveyor
            .iter()
            .map(|surveyor| PollFd::new(surveyor, PollFlags::IN)),
    );
    let timeout =
        Timespec::try_from(until.saturating_duration_since(Instant::now())).unwrap_or_default();
    // An interruption only makes the loop go round early.
    let _ = poll(&mut sources, Some(&timeout));
    let _ = rustix::io::read(wake, &mut [0; 8]);
}
