//! Many locks, each with a name of its own, all in use and some contended.

use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::{Result, ensure};
use lockd_sync::Mutex;

const THREADS: usize = 4;
/// At each tick, every thread takes every lock.
const TICK: Duration = Duration::from_millis(20);
/// How long threads sleep inside one lock of each tick, so that the others wait, and lockd has
/// holders off CPU to account for and stacks to take.
const NAP: Duration = Duration::from_micros(200);

pub fn run(count: usize) -> Result<()> {
    ensure!(count > 0, "there must be a lock");
    let named = |index| Mutex::named(format!("lock-{index}").leak(), 0_u64);
    let locks: &[_] = (0..count).map(named).collect::<Vec<_>>().leak();
    let sweep = move || locks.iter().for_each(|lock| *lock.lock() += 1);
    sweep();

    let start = Instant::now();
    for _ in 0..THREADS {
        thread::spawn(move || {
            loop {
                let tick = start.elapsed().div_duration_f64(TICK) as u32 + 1;
                thread::sleep((TICK * tick).saturating_sub(start.elapsed()));
                let guard = locks[tick as usize % count].lock();
                thread::sleep(NAP);
                drop(guard);
                sweep();
            }
        });
    }
    println!("ready");
    io::copy(&mut io::stdin(), &mut io::sink())?;
    Ok(())
}
