//! Threads that start together, pass through timed phases, and stop together.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{panic, thread};

use anyhow::{Context, Result};
use crossbeam_utils::CachePadded;

use crate::drain::Drain;

const OVER: u32 = u32::MAX;

/// The index of the phase that a run is in. Workers poll it.
///
/// The word guards no data, so every access is relaxed: results travel through `join`.
#[derive(Debug, Default)]
pub struct Phase(CachePadded<AtomicU32>);

impl Phase {
    /// Whether the run is in phase `index`, counted from zero.
    #[inline]
    pub fn is(&self, index: u32) -> bool {
        self.0.load(Relaxed) == index
    }

    /// Whether the last phase has ended.
    #[inline]
    pub fn is_over(&self) -> bool {
        self.is(OVER)
    }

    /// The word that holds the index, for a loop in another language to poll.
    pub fn word(&self) -> &AtomicU32 {
        &self.0
    }

    /// Keeps the CPU busy for `length` of wall time, or until the run is over.
    pub fn work_for(&self, length: Duration) {
        if !length.is_zero() {
            let start = Instant::now();
            while start.elapsed() < length && !self.is_over() {}
        }
    }
}

/// What a run left behind.
#[derive(Debug)]
pub struct Finished<R, const PHASES: usize> {
    /// What each thread returned, in the order of the seats.
    pub results: Vec<R>,
    /// How long each phase really lasted.
    pub lengths: [Duration; PHASES],
}

/// Runs `work` on one thread per seat. `work` must return soon after [`Phase::is_over`].
///
/// Threads that are late are hurried with the signal `SIGRTMIN`, whose handler this installs.
pub fn run<S: Send, R: Send, const PHASES: usize>(
    seats: impl IntoIterator<Item = S>,
    phases: [Duration; PHASES],
    work: impl Fn(usize, S, &Phase) -> R + Sync,
) -> Result<Finished<R, PHASES>> {
    let phase = Phase::default();
    let total: Duration = phases.iter().sum();
    // Wakes all threads at once. A `Barrier` lets them out one by one, through a mutex, while the
    // first ones already spin.
    let gate = OnceLock::<Instant>::new();
    let worker = |index, seat| -> Result<R> {
        let _drain = Drain::after(*gate.wait() + total).context("cannot create a timer")?;
        Ok(work(index, seat, &phase))
    };

    thread::scope(|scope| {
        let spawn = |(index, seat)| {
            thread::Builder::new()
                .name(format!("worker-{index}"))
                .spawn_scoped(scope, move || worker(index, seat))
                .with_context(|| format!("cannot start thread {index}; ask for fewer threads"))
        };
        let threads: Result<Vec<_>> = seats.into_iter().enumerate().map(spawn).collect();
        if threads.is_err() {
            phase.0.store(OVER, Relaxed);
        }
        let start = Instant::now();
        gate.get_or_init(|| start);
        let threads = threads?;

        let lengths = conduct(&phase, start, phases);
        let results = threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|e| panic::resume_unwind(e)))
            .collect::<Result<_>>()?;
        Ok(Finished { results, lengths })
    })
}

fn conduct<const N: usize>(phase: &Phase, start: Instant, phases: [Duration; N]) -> [Duration; N] {
    let mut began = start;
    std::array::from_fn(|index| {
        thread::sleep(phases[index].saturating_sub(began.elapsed()));
        let next = index + 1;
        phase
            .0
            .store(if next == N { OVER } else { next as u32 }, Relaxed);
        let ended = Instant::now();
        ended - std::mem::replace(&mut began, ended)
    })
}
