//! Every CPU takes one lock, holds it, lets go and thinks, over and over.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use anyhow::{Result, ensure};
use clap::value_parser;
use lockd_lab::fairness::fairness;
use lockd_mesi::{Costs, Traffic, seam, traffic, work};
use lockd_sync_simulated::{Algorithm, Lock};
use serde::Serialize;

/// The acquisitions that are measured: two rounds of a fair lock on the largest machine.
const MEASURED: usize = 2 * crate::MAX_CPUS;
/// Those before them, in which every CPU joins the queue and every line is first fetched.
const WARM_UP: usize = MEASURED;

/// The workload and the machine, in simulated nanoseconds.
#[derive(Clone, Copy, Debug, Serialize, clap::Parser)]
pub struct Setup {
    /// How long a CPU holds the lock
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u64).range(..=10_000))]
    pub hold_ns: u64,
    /// How long a CPU works between two acquisitions, on average
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u64).range(..=1_000_000))]
    pub think_ns: u64,
    /// How long a transaction occupies the bus
    #[arg(long, default_value_t = 40, value_parser = value_parser!(u64).range(1..=1000))]
    pub bus_ns: u64,
    /// How long a pause instruction takes
    #[arg(long, default_value_t = 40, value_parser = value_parser!(u64).range(1..=1000))]
    pub pause_ns: u64,
}

/// The figures of one lock on one machine. Counts and times are for one acquisition.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Point {
    /// The lock's name.
    pub lock: &'static str,
    /// How many CPUs shared it.
    pub cpus: usize,
    /// Bus transactions: the sum of the next three.
    pub transactions: f64,
    /// Loads that missed.
    pub reads: f64,
    /// Writes that missed.
    pub exclusive_reads: f64,
    /// Writes to a shared copy.
    pub upgrades: f64,
    /// From one acquisition to the next, by whichever CPU.
    pub nanoseconds: f64,
    /// See [`fairness`].
    pub fairness: f64,
}

/// The machine at an acquisition.
struct Turn {
    cpu: usize,
    time: u64,
    traffic: Traffic,
}

/// The lock begins a cache line. What watches it is outside the model, and makes no traffic.
#[repr(C, align(128))]
struct Scene<A> {
    lock: Lock<A, ()>,
    held: Cell<bool>,
    overlaps: Cell<u64>,
    turns: RefCell<Vec<Turn>>,
}

/// Measures `A` in its steady state, and fails if it lets two CPUs in at once.
pub fn measure<A: Algorithm>(lock: &'static str, cpus: usize, setup: Setup) -> Result<Point> {
    let scene = Rc::new(Scene::<A> {
        lock: Lock::new(()),
        held: Cell::default(),
        overlaps: Cell::default(),
        turns: RefCell::default(),
    });
    let costs = Costs {
        bus_ns: setup.bus_ns,
        pause_ns: setup.pause_ns,
    };
    let shared = Rc::clone(&scene);
    lockd_mesi::run(cpus, costs, move |cpu| {
        // Equal think times would keep the CPUs in a lockstep that no real machine has.
        let mut dice = fastrand::Rng::with_seed(cpu as u64);
        while shared.turns.borrow().len() <= WARM_UP + MEASURED {
            work(dice.u64(..=2 * setup.think_ns));
            shared.take_turn(cpu, setup.hold_ns);
        }
    });
    let overlaps = scene.overlaps.get();
    ensure!(
        overlaps == 0,
        "{lock} let two of {cpus} CPUs in at once, {overlaps} times"
    );

    let turns = &scene.turns.borrow()[WARM_UP..=WARM_UP + MEASURED];
    let mut shares = vec![0; cpus];
    turns[1..].iter().for_each(|turn| shares[turn.cpu] += 1);
    let (first, last) = (&turns[0], &turns[MEASURED]);
    let traffic = last.traffic - first.traffic;
    let each = |sum: u64| sum as f64 / MEASURED as f64;
    Ok(Point {
        lock,
        cpus,
        transactions: each(traffic.total()),
        reads: each(traffic.reads),
        exclusive_reads: each(traffic.exclusive_reads),
        upgrades: each(traffic.upgrades),
        nanoseconds: each(last.time - first.time),
        fairness: fairness(&shares),
    })
}

impl<A: Algorithm> Scene<A> {
    fn take_turn(&self, cpu: usize, hold_ns: u64) {
        let _guard = self.lock.lock();
        if self.held.replace(true) {
            self.overlaps.update(|count| count + 1);
        }
        let (time, traffic) = (seam::now(), traffic());
        self.turns.borrow_mut().push(Turn { cpu, time, traffic });
        work(hold_ns);
        self.held.set(false);
    }
}
