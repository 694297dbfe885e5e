//! Every CPU moves units between counters under one lock, which is elided or not.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use lockd_mesi::seam::{self, AtomicU64};
use lockd_mesi::transaction::{self, Aborted, WRITE_CAPACITY};
use lockd_mesi::{Costs, work};
use lockd_sync_simulated::mutex::{Abort, Elided, Transactions, Ttas};
use lockd_sync_simulated::wait::Backoff;
use lockd_sync_simulated::{Algorithm, Lock};
use serde::Serialize;

use crate::Setup;

/// The simulator's transactions.
pub enum Simulated {}

// SAFETY: `lockd_mesi::transaction` keeps the promise for atomics, which are all that CPUs share here.
unsafe impl Transactions for Simulated {
    fn is_available() -> bool {
        true
    }

    fn is_active() -> bool {
        transaction::is_active()
    }

    unsafe fn begin() -> Result<(), Abort> {
        // SAFETY: neither the lock nor a section frees anything, or has an atomic on its stack.
        unsafe { transaction::begin() }.map_err(|aborted| match aborted {
            Aborted::Conflict => Abort::Conflict,
            Aborted::Capacity => Abort::Capacity,
            Aborted::Explicit(code) if code == Abort::Busy as u8 => Abort::Busy,
            Aborted::Explicit(_) => Abort::Nested,
        })
    }

    unsafe fn commit() {
        transaction::commit();
    }

    unsafe fn abort(cause: Abort) -> ! {
        transaction::abort(cause as u8)
    }
}

/// The lock that is elided, and that elision is compared with. The model has no kernel to sleep in.
pub type Plain = Ttas<Backoff>;

/// What the sections touch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Sharing {
    /// Each CPU has two cache lines of its own.
    Disjoint,
    /// All CPUs use the same two.
    Conflicting,
    /// Each writes more lines of its own than a transaction can.
    Overflowing,
}

/// The figures of one run. Counts are for one section.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Outcome {
    /// From the end of one section to that of the next, by whichever CPU.
    pub nanoseconds: f64,
    /// Sections that took effect though they saw another half done, and updates that were lost.
    pub violations: u64,
}

#[repr(align(64))]
struct Line(AtomicU64);

/// A lock and its data. What watches them is outside the model.
pub struct Scene<A> {
    /// The lock.
    pub lock: Lock<A, ()>,
    lines: Vec<Line>,
    torn: Cell<u64>,
    ended_at: Cell<u64>,
}

impl Sharing {
    /// How many lines a section writes, and how many sections each CPU runs.
    pub fn size(self) -> (usize, u64) {
        match self {
            Self::Disjoint | Self::Conflicting => (2, 200),
            Self::Overflowing => (WRITE_CAPACITY + 1, 4),
        }
    }
}

/// Each section raises all of its counters by one, so between sections they are equal.
pub fn run<A: Algorithm>(sharing: Sharing, cpus: usize, setup: Setup) -> (Outcome, Rc<Scene<A>>) {
    let (width, sections) = sharing.size();
    let groups = if sharing == Sharing::Conflicting {
        1
    } else {
        cpus
    };
    let scene = Rc::new(Scene::<A> {
        lock: Lock::new(()),
        lines: (0..groups * width)
            .map(|_| Line(AtomicU64::new(0)))
            .collect(),
        torn: Cell::new(0),
        ended_at: Cell::new(0),
    });
    let shared = Rc::clone(&scene);
    let costs = Costs {
        bus_ns: setup.bus_ns,
        pause_ns: setup.pause_ns,
    };
    lockd_mesi::run(cpus, costs, move |cpu| {
        let mut dice = fastrand::Rng::with_seed(cpu as u64);
        let [first, others @ ..] = &shared.lines[cpu % groups * width..][..width] else {
            return;
        };
        for _ in 0..sections {
            work(dice.u64(..=2 * setup.think_ns));
            let guard = shared.lock.lock();
            let count = first.0.load(Relaxed);
            first.0.store(count + 1, Relaxed);
            work(setup.hold_ns);
            let raise = |line: &&Line| line.0.swap(count + 1, Relaxed) != count;
            let unequal = others.iter().filter(raise).count();
            drop(guard);
            shared.torn.update(|torn| torn + u64::from(unequal != 0));
        }
        shared.ended_at.update(|time| time.max(seam::now()));
    });
    let all = sections * cpus as u64;
    let counted: u64 = scene
        .lines
        .iter()
        .step_by(width)
        .map(|line| line.0.load(Relaxed))
        .sum();
    let outcome = Outcome {
        nanoseconds: scene.ended_at.get() as f64 / all as f64,
        violations: scene.torn.get() + all.abs_diff(counted),
    };
    (outcome, scene)
}

/// Elision against the plain lock, as text.
pub fn table(cpus: &[usize], setup: Setup) -> anyhow::Result<String> {
    let mut text = String::from(
        "Simulated lock elision: nanoseconds for each section, and what became of each\n\
         data         CPUs     plain    elided  committed  conflicts  overflows\n",
    );
    for sharing in [
        Sharing::Disjoint,
        Sharing::Conflicting,
        Sharing::Overflowing,
    ] {
        for &cpus in cpus {
            let (plain, _) = run::<Plain>(sharing, cpus, setup);
            let (elided, scene) = run::<Elided<Simulated, Plain>>(sharing, cpus, setup);
            anyhow::ensure!(
                plain.violations + elided.violations == 0,
                "sections overlapped on {cpus} CPUs"
            );
            let (counts, all) = (scene.lock.elisions(), sharing.size().1 * cpus as u64);
            let [committed, conflicts, overflows] = [
                counts.commits,
                counts.aborts(Abort::Conflict),
                counts.aborts(Abort::Capacity),
            ]
            .map(|count| count as f64 / all as f64);
            text += &format!(
                "{:<12} {cpus:>4} {:>9.0} {:>9.0} {committed:>10.2} {conflicts:>10.2} {overflows:>10.2}\n",
                format!("{sharing:?}").to_lowercase(),
                plain.nanoseconds,
                elided.nanoseconds,
            );
        }
    }
    Ok(text)
}
