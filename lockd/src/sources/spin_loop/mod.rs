//! CPU time that threads burn in spin and yield loops, by the function that has the loop. It is an
//! estimate from timer interrupts, with no holder, and polling for work looks the same.

use lockd_common::sleeps::SleepCounts;
use lockd_common::sources::spin_loop::ID;

use super::context::Context;
use super::sleeps::{Locks, SleepSource};
use super::source::Definition;
use crate::bpf::{Programs, Reach};
use crate::model::stats::Stats;
use crate::model::{Guards, Holder, Kind, Trace};

/// Parts of the names of functions that spin for a moment and then sleep.
const BOUNDED: [&str; 11] = [
    "std::sys::sync",
    "std::sync::",
    "parking_lot",
    "crossbeam",
    "rayon",
    "tokio::",
    "pthread_mutex",
    "pthread_rwlock",
    "lock_contended",
    "read_contended",
    "write_contended",
];
/// Marks the name of such a loop.
const LEFT_OUT: &str = "";

pub static DEFINITION: Definition = Definition {
    programs: Programs {
        source: ID,
        name: "spin_loop",
        reach: Reach::Selected,
        requires: |_| Ok(()),
        tracepoints: &[],
        others: &[],
        maps: |_| Vec::new(),
        globals: |_| Vec::new(),
    },
    losses: &[],
    capacities: |_| Vec::new(),
    start: |_| Ok(SleepSource::start(ID, SpinLoops)),
};

struct SpinLoops;

impl Locks for SpinLoops {
    /// A few samples are no estimate.
    const LEAST_WAIT_NS: u64 = 20_000_000;

    fn name_from(&mut self, trace: &Trace) -> Option<String> {
        let own = trace.iter().position(|location| !location.is_runtime());
        let mut up_to_own = trace.iter().take(own.map_or(usize::MAX, |own| own + 1));
        let is_bounded = |function: String| BOUNDED.iter().any(|part| function.contains(part));
        if up_to_own.any(|location| location.function().is_some_and(is_bounded)) {
            return Some(LEFT_OUT.into());
        }
        let place = trace.get(own.unwrap_or(0))?;
        place.function().or_else(|| place.call_site())
    }

    fn identify(
        &self,
        cx: &Context,
        _: u64,
        _: &SleepCounts,
        name: Option<&str>,
    ) -> Option<(String, Kind)> {
        let has_runtime = cx.target.unseen.iter().any(|unseen| unseen.is_runtime);
        let name = name.filter(|&name| name != LEFT_OUT && !has_runtime)?;
        let mut kind = Kind::slept_on("spin_loop", Guards::Unknown);
        kind.shows.holder = Holder::Unseen;
        Some((name.into(), kind))
    }

    fn stats(counts: &SleepCounts) -> Stats {
        Stats {
            contended_holds: None,
            ..Stats::of_sleeps(counts)
        }
    }
}
