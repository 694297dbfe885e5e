//! Looks at every watched thread at random instants, on threads of its own.
//!
//! Two threads take turns. A read of a process's memory can hang, and the thread that made it then misses its
//! turns. The other passes that process by, and starts a third.

mod census;
mod pace;
mod priority;
mod turn;

use std::collections::HashMap;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use lockd_common::process::Image;
use rustix::event::{EventfdFlags, eventfd};

pub use self::census::Counted;
use self::pace::Pace;
pub use self::pace::{SUFFICIENT_PERIOD_NS, Terms};
use self::turn::Entry;
use crate::bpf::{Bpf, Tasks};
use crate::model::clock;
use crate::sources::survey::census::Listing;
use crate::sources::survey::{Explainers, Look};

/// With more processes hung than this, there is no survey until one answers.
const MOST_THREADS: usize = 256;

/// What one turn has found.
#[derive(Default)]
pub struct Survey {
    /// The time that it stands for.
    pub slot_ns: u64,
    /// Of the processes that have been announced, and that wait or have just stopped.
    pub looks: Vec<Look>,
    /// Of the processes that have been announced, and in which a thread has run.
    pub counts: Vec<Counted>,
    /// How many processes have gone unsurveyed for too long.
    pub missed: u64,
}

struct Shared {
    tasks: Arc<Tasks>,
    announce: Box<dyn Fn(Image) + Send + Sync>,
    /// It is readable when a survey should not wait for the engine's next round.
    wake: OwnedFd,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    pace: Pace,
    /// How many threads there are, and how many of them wait for a turn.
    threads: usize,
    idle: usize,
    is_stopped: bool,
    /// How many processes competed for the census's CPU time at the last turn.
    competing: usize,
    /// Those of a process that the engine has said nothing of.
    defaults: Explainers,
    explainers: HashMap<Image, Explainers>,
    entries: HashMap<Image, Arc<Entry>>,
    surveys: Vec<Survey>,
    /// [`Shared::wake`] is readable, and when it last became so.
    has_woken: bool,
    woke_at: u64,
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Survey {
    pub fn has(&self, image: Image) -> bool {
        self.looks.iter().any(|look| look.image == image)
            || self.counts.iter().any(|counted| counted.image == image)
    }
}

/// The survey goes on for as long as this lives.
pub struct Surveyor(Arc<Shared>);

impl Surveyor {
    pub fn start(bpf: &mut Bpf, defaults: Explainers, terms: Terms) -> Result<Self> {
        let state = State {
            pace: Pace::new(terms),
            threads: 1,
            defaults,
            ..State::default()
        };
        let shared = Arc::new(Shared {
            tasks: bpf.tasks.clone(),
            announce: Box::new(bpf.announcer()?),
            wake: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
            state: state.into(),
        });
        spawn(&shared)?;
        Ok(Self(shared))
    }

    pub fn set_terms(&self, terms: Terms) {
        self.0.state().pace.terms = terms;
    }

    /// Whether there is a budget, so that it does more than take the census.
    pub fn counts_waits(&self) -> bool {
        !self.0.state().pace.terms.is_census_only
    }

    /// The mean time between two surveys.
    pub fn period_ns(&self) -> u64 {
        self.0.state().pace.period_ns()
    }

    pub fn explain(&self, image: Image, explainers: &Explainers) {
        let mut state = self.0.state();
        if let Some(entry) = state.entries.get(&image) {
            *entry.new_explainers() = Some(explainers.clone());
        }
        state.explainers.insert(image, explainers.clone());
    }

    /// The next look at the image is sent, even if it finds nothing new.
    pub fn want_look(&self, image: Image) {
        if let Some(entry) = self.0.state().entries.get(&image) {
            entry.wanted_after.store(clock::now(), Relaxed);
        }
    }

    /// What lists all the tasks of an image. It may hang.
    pub fn lister(&self, image: Image) -> Option<impl FnOnce() -> Listing + Send + use<>> {
        let (entry, tasks) = (
            self.0.state().entries.get(&image)?.clone(),
            self.0.tasks.clone(),
        );
        Some(move || entry.list(image.pid as u32, &tasks))
    }

    pub fn forget(&self, image: Image) {
        self.0.state().explainers.remove(&image);
    }

    /// Those since the last call.
    pub fn take(&self) -> Vec<Survey> {
        let mut state = self.0.state();
        if std::mem::take(&mut state.has_woken) {
            let _ = rustix::io::read(&self.0.wake, &mut [0; 8]);
        }
        std::mem::take(&mut state.surveys)
    }
}

impl AsFd for Surveyor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.wake.as_fd()
    }
}

impl Drop for Surveyor {
    fn drop(&mut self) {
        self.0.state().is_stopped = true;
    }
}

fn spawn(shared: &Arc<Shared>) -> std::io::Result<()> {
    let shared = shared.clone();
    thread::Builder::new()
        .name("lockd-survey".into())
        .spawn(move || take_turns(&shared))
        .map(drop)
}

fn take_turns(shared: &Arc<Shared>) {
    let (mut priority, mut sightings) = (priority::Priority::default(), Vec::new());
    let mut spent_ns = 0;
    loop {
        let mut state = shared.state();
        if state.is_stopped || state.idle >= 2 {
            state.threads -= 1;
            return;
        }
        state.idle += 1;
        let (due, cost_ns) = (state.pace.next_turn(clock::now()), state.pace.cost_ns());
        drop(state);
        priority.fit(cost_ns);
        thread::sleep(Duration::from_nanos(due.saturating_sub(clock::now())));

        // Before all else, since the threads go on meanwhile.
        let at = clock::now();
        let outcome = shared.tasks.all(&mut sightings);
        let mut state = shared.state();
        state.idle -= 1;
        if state.idle == 0 && state.threads < MOST_THREADS {
            state.threads += usize::from(spawn(shared).is_ok());
        }
        drop(state);
        match outcome {
            Ok(()) => turn::survey(shared, &mut sightings, at),
            Err(error) => tracing::debug!("a survey has failed: {error}"),
        }
        let before_ns = std::mem::replace(&mut spent_ns, clock::thread_cpu_ns());
        shared.state().pace.note_cost(spent_ns - before_ns);
    }
}
