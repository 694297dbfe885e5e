//! A program that damages its own lock records: `rogue <misdeed>`.
//!
//! The first line of its stdin makes it take locks honestly, and the second makes it misbehave; for
//! the misdeed `later`, that line says how. It answers each when it is done. Afterwards it takes no lock, since that could crash it, but its
//! threads go on sleeping and waking so that the kernel reads the damage.

mod arena;
mod misdeeds;

use std::sync::Barrier;
use std::time::Duration;
use std::{env, io, thread};

use lockd_sync::Mutex;

const THREADS: usize = 4;

fn main() {
    static LOCKS: [Mutex<()>; 2] = [Mutex::named("first", ()), Mutex::named("second", ())];
    static REGISTERED: Barrier = Barrier::new(THREADS + 1);
    let misdeed = env::args().nth(1).unwrap();
    let mut lines = io::stdin().lines();

    lines.next();
    for _ in 0..THREADS {
        thread::spawn(|| {
            LOCKS.iter().for_each(|lock| drop(lock.lock()));
            REGISTERED.wait();
            doze();
        });
    }
    REGISTERED.wait();
    println!("{THREADS}");

    let line = lines.next().unwrap().unwrap();
    let misdeed = if misdeed == "later" { line } else { misdeed };
    misdeeds::commit(&misdeed, &arena::Arena::own());
    // It has no record, so the kernel searches a chain for one.
    thread::spawn(doze);
    thread::sleep(Duration::from_millis(50));
    println!("{{}}");
    lines.next();
}

fn doze() {
    loop {
        thread::sleep(Duration::from_millis(5));
    }
}
