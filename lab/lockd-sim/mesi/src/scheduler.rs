//! Runs each CPU as a coroutine on the caller's thread, always the one whose clock is earliest.
//!
//! Accesses therefore take effect in the order of simulated time. The lower CPU wins a tie.

use std::any::Any;
use std::cell::RefCell;
use std::cmp::Reverse;
use std::collections::binary_heap::PeekMut;
use std::collections::{BinaryHeap, HashMap};
use std::mem::ManuallyDrop;
use std::ptr;
use std::rc::Rc;

use corosensei::Yielder;

use crate::cpu::Cpu;
use crate::machine::{Begun, Costs, HIT_NS, Machine, Traffic};
use crate::protocol::Access;
use crate::tracking::Tracking;

/// Why a CPU lets the others run. It goes on once they have reached its clock.
pub enum Pause {
    CatchUp,
    /// A transaction begins. This is the address of something in the innermost frame but `pause_for`'s.
    Checkpoint(usize),
    /// It is to go on from its checkpoint.
    RollBack,
}

pub struct World {
    pub machine: Machine,
    pub tracking: Tracking,
    /// The CPU that runs, and its clock.
    pub cpu: usize,
    pub now: u64,
    /// When that CPU was resumed. No other has anything to do before then.
    since: u64,
    /// The variables of each CPU, by CPU and the address of their key.
    pub locals: HashMap<(usize, usize), Rc<dyn Any>>,
    /// By CPU: the way back to [`run`].
    yielders: Vec<*const Yielder<(), Pause>>,
}

thread_local! {
    static WORLD: RefCell<Option<World>> = const { RefCell::new(None) };
}

pub fn world<T>(look: impl FnOnce(&mut World) -> T) -> T {
    WORLD.with_borrow_mut(|world| look(world.as_mut().expect("no simulation is running")))
}

pub(crate) fn is_running() -> bool {
    WORLD.with_borrow(Option::is_some)
}

/// Ends the simulation, even on a panic.
struct Running;

impl Drop for Running {
    fn drop(&mut self) {
        // Taken out first, since dropping a CPU's variables may touch an atomic.
        drop(WORLD.take());
    }
}

/// Runs `program` on each of `cpus` CPUs, with the CPU's number, until all have returned.
pub fn run(cpus: usize, costs: Costs, program: impl Fn(usize) + 'static) {
    assert!(
        WORLD.with_borrow(Option::is_none),
        "simulations do not nest"
    );
    WORLD.set(Some(World {
        machine: Machine::new(cpus, costs),
        tracking: Tracking::new(cpus),
        cpu: 0,
        now: 0,
        since: 0,
        locals: HashMap::new(),
        yielders: vec![ptr::null(); cpus],
    }));
    let _running = Running;

    let program = Rc::new(program);
    let start = |cpu: usize| {
        let program = Rc::clone(&program);
        Cpu::new(move |yielder| {
            world(|world| world.yielders[cpu] = yielder);
            program(cpu);
        })
    };
    // Leaked if one panics: the others may be in a queue lock, which aborts when it is unwound.
    let mut coroutines = ManuallyDrop::new((0..cpus).map(start).collect::<Vec<_>>());

    let mut due: BinaryHeap<_> = (0..cpus).map(|cpu| Reverse((0, cpu))).collect();
    while let Some(mut first) = due.peek_mut() {
        let Reverse((now, cpu)) = *first;
        world(|world| (world.cpu, world.now, world.since) = (cpu, now, now));
        if coroutines[cpu].run() {
            *first = Reverse((world(|world| world.now), cpu));
        } else {
            PeekMut::pop(first);
        }
    }
    drop(ManuallyDrop::into_inner(coroutines));
}

/// Lets the other CPUs catch up with this one's clock.
pub fn catch_up() {
    pause_for(Pause::CatchUp);
}

pub fn roll_back_if_aborted() {
    if world(|world| world.tracking.aborted(world.cpu)).is_some() {
        pause_for(Pause::RollBack);
    }
}

pub fn pause_for(reason: Pause) {
    let yielder = world(|world| world.yielders[world.cpu]);
    // SAFETY: while a world exists, only its coroutines run code that can get here. This is the
    // running one's own yielder, which it stored first and which lives until it returns.
    unsafe { &*yielder }.suspend(reason);
}

/// Returns when the access takes effect. No other CPU runs before the caller's next access, so the
/// caller reads or writes the value at that same instant. Outside a simulation it is free.
pub fn access(address: usize, size: usize, access: Access) {
    if WORLD.with_borrow(Option::is_none) || std::thread::panicking() {
        return;
    }
    fetch(address, access);
    world(|world| world.tracking.access(world.cpu, address, size, access));
    roll_back_if_aborted();
}

/// Returns when the CPU's cache has the line as the access needs it.
fn fetch(address: usize, access: Access) {
    // Most accesses are a spinner's loads. Sparing them the switch changes no result.
    let is_sure = |world: &mut World| {
        world
            .machine
            .is_sure_hit(world.cpu, address, world.since, world.now)
    };
    if access == Access::Read && world(is_sure) {
        return world(|world| world.now += HIT_NS);
    }
    catch_up();
    match world(|world| world.machine.begin(world.cpu, address, access, world.now)) {
        Begun::Hit => world(|world| world.now += HIT_NS),
        Begun::Miss(end) => {
            world(|world| world.now = end);
            catch_up();
            world(|world| world.machine.complete(world.cpu, address, access));
        }
    }
}

/// Computes for `ns` without touching shared memory, while the other CPUs go on.
pub fn work(ns: u64) {
    world(|world| world.now += ns);
    catch_up();
    roll_back_if_aborted();
}

/// The transactions of all CPUs so far.
pub fn traffic() -> Traffic {
    catch_up();
    world(|world| world.machine.traffic)
}
