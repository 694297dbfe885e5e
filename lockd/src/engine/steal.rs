//! How much of the time that the host's CPUs wanted to run a hypervisor has kept them from it.

use std::collections::VecDeque;

use procfs::{CurrentSI, KernelStats};

use crate::model::clock;

/// With fewer ticks, a share says nothing.
const LEAST_TICKS: u64 = 20;

pub struct Steal {
    /// How far it looks back. `None` for all the way.
    window_ns: Option<u64>,
    /// When each was taken, oldest first.
    readings: VecDeque<(u64, Ticks)>,
}

#[derive(Clone, Copy)]
struct Ticks {
    running: u64,
    stolen: u64,
}

impl Steal {
    pub fn new(window_ns: Option<u64>) -> Self {
        let mut steal = Self {
            window_ns,
            readings: VecDeque::new(),
        };
        steal.note();
        steal
    }

    /// Call it every few seconds.
    pub fn note(&mut self) {
        let now = clock::now();
        if self.window_ns.is_some() || self.readings.is_empty() {
            self.readings.extend(read().map(|ticks| (now, ticks)));
        }
        (self.readings).retain(|(at, _)| self.window_ns.is_none_or(|window| now - at <= window));
    }

    pub fn share(&self) -> Option<f64> {
        let ((_, before), now) = (self.readings.front()?, read()?);
        let stolen = now.stolen.checked_sub(before.stolen)?;
        let wanted = stolen + now.running.checked_sub(before.running)?;
        (wanted >= LEAST_TICKS).then(|| stolen as f64 / wanted as f64)
    }
}

fn read() -> Option<Ticks> {
    let all = KernelStats::current().ok()?.total;
    Some(Ticks {
        running: all.user + all.nice + all.system + all.irq? + all.softirq?,
        stolen: all.steal?,
    })
}
