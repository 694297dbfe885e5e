//! CPU time that threads burn in spin and yield loops, by the function that has the loop. It is an
//! estimate from timer interrupts, with no holder, and polling for work looks the same.

use std::collections::HashMap;

use lockd_common::sleeps::SleepCounts;
use lockd_common::sources::spin_loop::{ID, LASTS, ThreadState};
use lockd_common::survey::{Activity, Sighting};

use super::context::Context;
use super::sleeps::{Locks, SleepSource};
use super::source::Definition;
use super::survey::{Explain, Explained};
use crate::bpf::{Programs, Reach};
use crate::model::rules::names;
use crate::model::{Guards, Holder, Kind, LockClass, Trace};
use crate::process::memory::Memory;

/// The functions that spin for a moment and then sleep.
const BOUNDED: [&str; 15] = [
    "std::sys::sync::*",
    "std::sys::*_contended",
    "std::sync::*",
    "parking_lot::*",
    "parking_lot_core::*",
    "crossbeam_channel::*",
    "crossbeam_deque::*",
    "crossbeam_epoch::*",
    "crossbeam_queue::*",
    "crossbeam_utils::*",
    "rayon::*",
    "rayon_core::*",
    "tokio::*",
    "pthread_mutex_*",
    "pthread_rwlock_*",
];

/// The libraries whose idle workers do the same.
const WORKER_POOLS: [&str; 7] = [
    "libgomp*",
    "libomp*",
    "libiomp*",
    "libopenblas*",
    "libopenblasp*",
    "libtbb*",
    "libtbbmalloc*",
];

pub static DEFINITION: Definition = Definition {
    programs: Programs {
        source: ID,
        name: "spin_loop",
        reach: Reach::Selected,
        requires: super::runtime::requires_x86_64,
        tracepoints: &[],
        others: &[],
        maps: |_| Vec::new(),
        globals: |_| Vec::new(),
    },
    losses: &[],
    explainer: Some(|| Box::new(Explainer::default())),
    capacities: |_| Vec::new(),
    start: |_| Ok(SleepSource::start(ID, SpinLoops)),
};

/// The registers of a running thread are those of its last timer interrupt, so the survey has the same samples.
#[derive(Clone, Default)]
struct Explainer(HashMap<u32, ThreadState>);

impl Explain for Explainer {
    fn explain(&mut self, thread: &Sighting, memory: &Memory) -> Explained {
        const MOST_THREADS: usize = 1024;
        if matches!(thread.activity(), Activity::Asleep | Activity::Blocked) {
            return Explained::Not;
        } else if self.0.len() >= MOST_THREADS {
            self.0.clear();
        }
        let (state, [instruction, stack, ..]) =
            (self.0.entry(thread.tid).or_default(), thread.registers);
        match state.look(thread.call, [instruction, stack], thread.general, |at| {
            memory.word(at)
        }) {
            0 => Explained::Not,
            key => Explained::Spins(LockClass { source: ID, key }),
        }
    }
}

/// Where a loop is.
enum Place {
    Named(String),
    /// The same, but inside a function of libc's that has no name, and so may be a bounded one.
    Doubtful(String),
    Bounded,
}

fn is_bounded(function: &str) -> bool {
    names::is_among(&names::of_function(function), &BOUNDED)
}

struct SpinLoops;

impl Locks for SpinLoops {
    /// A few samples are no estimate.
    const LEAST_WAIT_NS: u64 = 20_000_000;

    type Clue = Place;

    fn clue_from(&mut self, _: &mut Context, _: u64, trace: &Trace) -> Option<Place> {
        let own = trace.iter().position(|location| !location.is_runtime());
        let mut up_to_own = trace.iter().take(own.map_or(usize::MAX, |own| own + 1));
        let is_pool = |module: &str| names::is_among(module, &WORKER_POOLS);
        if up_to_own.any(|location| {
            location.function().is_some_and(|name| is_bounded(&name))
                || location.module().is_some_and(is_pool)
        }) {
            return Some(Place::Bounded);
        }
        let place = trace.get(own.unwrap_or(0))?;
        let name = place.function().or_else(|| place.call_site())?;
        Some(match own != Some(0) && trace[0].function().is_none() {
            true => Place::Doubtful(name),
            false => Place::Named(name),
        })
    }

    fn identify(
        &self,
        cx: &Context,
        key: u64,
        _: &SleepCounts,
        place: Option<&Place>,
    ) -> Option<(String, Kind)> {
        let has_runtime =
            cx.target.runtime.is_some() || cx.target.unseen.iter().any(|unseen| unseen.is_runtime);
        let name = match place.filter(|_| !has_runtime)? {
            Place::Named(name) => name,
            Place::Doubtful(name) if key & LASTS != 0 => name,
            Place::Doubtful(_) | Place::Bounded => return None,
        };
        let mut kind = Kind::slept_on("spin_loop", Guards::Unknown);
        kind.shows.holder = Holder::Unseen;
        Some((name.into(), kind))
    }
}

#[cfg(test)]
mod tests {
    use super::is_bounded;

    #[test]
    fn a_programs_own_loop_is_not_taken_for_a_librarys() {
        assert!(is_bounded(
            "<rayon_core::registry::WorkerThread>::wait_until_cold"
        ));
        for function in [
            "crayon::draw",
            "parking_lot_app::spin",
            "app::Spin<std::sync::Arc<u8>>::take",
            "app::Spin::lock_contended",
        ] {
            assert!(!is_bounded(function), "{function}");
        }
    }
}
