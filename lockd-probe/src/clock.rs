//! A cheaper reading of `CLOCK_MONOTONIC`, for the two ends of a wait.
//!
//! A wait ends inside the critical section, where every nanosecond delays the other threads.
//! Reading the system's clock waits for all earlier instructions; reading the CPU's time-stamp
//! counter does not. So each thread reads the system's clock now and then, and in between
//! extrapolates from the counter. It never extrapolates for longer than the interval over which it
//! measured the counter's rate. A counter that jumps or changes its rate therefore causes an error
//! of [`REACH`] at most.

use std::cell::Cell;

use crate::os;

/// How far a thread extrapolates, in ticks of the counter: about 40 µs.
const REACH: u64 = 1 << 17;
/// A reading of the system's clock that took more ticks than this was interrupted.
const PROMPT: u64 = 1 << 9;
/// Rates are nanoseconds a tick, with this many bits after the point.
const FRACTION: u32 = 24;

/// One thread's calibration of the counter against the system's clock. If a signal handler
/// recalibrates in the middle of a reading, that reading is off by at most the handler's run time.
pub struct Clock {
    ticks: Cell<u64>,
    ns: Cell<u64>,
    rate: Cell<u64>,
    /// Whether the last two rates agreed.
    steady: Cell<bool>,
}

#[inline(always)]
fn counter() -> u64 {
    cfg_select! {
        // SAFETY: every x86-64 CPU has the instruction, and the system's clock uses it too.
        target_arch = "x86_64" => unsafe { std::arch::x86_64::_rdtsc() },
        _ => 0,
    }
}

impl Clock {
    pub const fn new() -> Self {
        Self {
            ticks: Cell::new(0),
            ns: Cell::new(0),
            rate: Cell::new(0),
            steady: Cell::new(false),
        }
    }

    #[inline(always)]
    pub fn now(&self) -> u64 {
        self.read(counter, os::now)
    }

    #[inline(always)]
    fn read(&self, counter: impl Fn() -> u64, system: impl Fn() -> u64) -> u64 {
        let elapsed = counter().wrapping_sub(self.ticks.get());
        if elapsed < REACH && self.steady.get() {
            let since = elapsed.wrapping_mul(self.rate.get()) >> FRACTION;
            return self.ns.get().wrapping_add(since);
        }
        self.compare(counter, system)
    }

    #[cold]
    #[inline(never)]
    fn compare(&self, counter: impl Fn() -> u64, system: impl Fn() -> u64) -> u64 {
        let (before, ns, after) = (counter(), system(), counter());
        let took = after.wrapping_sub(before);
        let ticks = before.wrapping_add(took / 2);
        let elapsed = ticks.wrapping_sub(self.ticks.get());
        if took < PROMPT && elapsed >= REACH {
            let rate = ns.wrapping_sub(self.ns.get()) as f64 / elapsed as f64;
            let rate = (rate * f64::from(1 << FRACTION)) as u64;
            // No counter is slower than a tick a nanosecond, which also bounds the reach in time.
            let plausible = rate <= 1 << FRACTION;
            self.steady
                .set(plausible && rate.abs_diff(self.rate.get()) < rate / 128);
            self.rate.set(rate);
            self.ns.set(ns);
            self.ticks.set(ticks);
        }
        ns
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Reads a clock every 100 ns for 10 ms, and returns its worst error and how often it asked
    /// the system. `ticks_at` gives the counter at a time.
    fn follow(ticks_at: impl Fn(u64) -> u64) -> (u64, u64) {
        let (clock, asked) = (Clock::new(), Cell::new(0));
        let errors = (1_000_000..11_000_000).step_by(100).map(|ns| {
            let system = || {
                asked.set(asked.get() + 1);
                ns
            };
            clock.read(|| ticks_at(ns), system).abs_diff(ns)
        });
        (errors.max().unwrap(), asked.get())
    }

    #[test]
    fn a_steady_counter_stands_in_for_nearly_every_reading() {
        let (error, asked) = follow(|ns| 987_654_321 + ns * 3);
        assert!(error <= 1 && asked < 2000, "{error} ns, {asked} times");
    }

    #[test]
    fn a_counter_that_jumps_is_left_for_the_systems_clock() {
        let jumping = |jump: i64| {
            move |ns: u64| (ns * 3).wrapping_add_signed(if ns < 5_000_000 { 0 } else { jump })
        };
        for far in [1 << 20, -(1 << 20), i64::MAX] {
            assert!(follow(jumping(far)).0 <= 1, "{far}");
        }
        for near in [300, 60_000, -60_000] {
            assert!(follow(jumping(near)).0 <= near.unsigned_abs(), "{near}");
        }
    }

    #[test]
    fn a_counter_that_is_slow_or_stopped_is_never_used() {
        assert_eq!(follow(|ns| ns / 40), (0, 100_000));
        assert_eq!(follow(|_| 7), (0, 100_000));
    }
}
