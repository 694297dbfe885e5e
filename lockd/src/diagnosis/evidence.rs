//! Turns what the engine has gathered into a full snapshot. Naming the frames can take seconds, so
//! this runs outside the engine.

use std::collections::{BTreeMap, HashMap};

use super::timeline::Sighting;
use super::{Thresholds, findings};
use crate::futex::UNCLASSIFIED;
use crate::ledger::Recent;
use crate::ledger::profile::{Profile, Stacks};
use crate::snapshot::{Deadlock, Frame, Labels, Snapshot, Stack, Stall};
use crate::symbols::Trace;

/// The worst locks show this many stacks a side, and the others a few.
const DETAILED_LOCKS: usize = 25;
const STACKS: (usize, usize) = (200, 3);

pub struct Evidence {
    pub snapshot: Snapshot,
    pub recent: Vec<Recent>,
    pub profiles: HashMap<Labels, Profile>,
    pub stalls: Vec<Sighting>,
    /// Each with the stacks of its threads.
    pub deadlocks: Vec<(Deadlock, Vec<Option<Trace>>)>,
    pub thresholds: Thresholds,
}

impl Evidence {
    pub fn diagnose(self) -> Snapshot {
        let Self {
            mut snapshot,
            recent,
            mut profiles,
            stalls,
            deadlocks,
            thresholds,
        } = self;
        for (rank, lock) in snapshot
            .locks
            .iter_mut()
            .enumerate()
            .filter(|(_, lock)| lock.kind != UNCLASSIFIED)
        {
            let profile = profiles.remove(&lock.labels()).unwrap_or_default();
            let shown = if rank < DETAILED_LOCKS {
                STACKS.0
            } else {
                STACKS.1
            };
            lock.holder_stacks = scaled(profile.holders, lock.seconds_lost(), shown);
            lock.waiter_stacks = scaled(profile.waiters, lock.seconds_lost(), shown);
        }
        snapshot.stalls = stalls
            .into_iter()
            .map(|sighting| Stall {
                frames: frames(&sighting.trace),
                ..sighting.stall
            })
            .collect();
        for (mut deadlock, traces) in deadlocks {
            for (thread, trace) in deadlock.threads.iter_mut().zip(traces) {
                thread.frames = trace.as_ref().map(frames).unwrap_or_default();
            }
            snapshot.deadlocks.push(deadlock);
        }
        snapshot.findings = findings::find(&snapshot, &recent, &thresholds);
        snapshot
    }
}

fn frames(trace: &Trace) -> Vec<Frame> {
    trace
        .iter()
        .flat_map(|location| location.frames())
        .collect()
}

/// The samples give the shares, and the exact counters the total.
fn scaled(stacks: Stacks, total_seconds: f64, shown: usize) -> Vec<Stack> {
    let placeholder = |name: &str, seconds| Stack {
        seconds,
        frames: vec![Frame {
            function: name.into(),
            ..Frame::default()
        }],
    };
    let total_weight = stacks
        .weights
        .values()
        .map(|&weight| weight as f64)
        .sum::<f64>()
        + stacks.others as f64;
    if total_seconds == 0.0 {
        return Vec::new();
    } else if total_weight == 0.0 {
        return vec![placeholder("[not sampled]", total_seconds)];
    }
    let seconds = |weight: u64| total_seconds * weight as f64 / total_weight;
    // Many addresses share a line.
    let mut merged: BTreeMap<Vec<Frame>, f64> = BTreeMap::new();
    for (trace, weight) in stacks.weights {
        *merged.entry(frames(&trace)).or_default() += seconds(weight);
    }
    let mut all: Vec<Stack> = merged
        .into_iter()
        .map(|(frames, seconds)| Stack { seconds, frames })
        .collect();
    let heaviest_first = |all: &mut Vec<Stack>| all.sort_by(|a, b| b.seconds.total_cmp(&a.seconds));
    heaviest_first(&mut all);
    let others = all
        .drain(shown.min(all.len())..)
        .map(|stack| stack.seconds)
        .sum::<f64>()
        + seconds(stacks.others);
    all.extend((others > 0.0).then(|| placeholder("[other stacks]", others)));
    heaviest_first(&mut all);
    all
}
