//! Turns what the engine has gathered into a full snapshot. Naming the frames can take seconds, so
//! this runs outside the engine.

use std::collections::{BTreeMap, HashMap};

use super::deadlocks::Cycle;
use super::{Thresholds, blind_spots, findings, full_cpus, hints, steal};
use crate::model::clock::{self, seconds};
use crate::model::{Frame, Guards, Holder, Labels, Lock, Snapshot, Stack, Stall, Trace};
use crate::totals::{Profile, Recent, SampledStall, Service, Stacks};

/// The worst locks show this many stacks a side, and the others a few.
const DETAILED_LOCKS: usize = 25;
const STACKS: (usize, usize) = (200, 3);

pub struct Evidence {
    pub snapshot: Snapshot,
    pub recent: Vec<Recent>,
    pub profiles: HashMap<Labels, Profile>,
    pub stalls: Vec<SampledStall>,
    pub deadlocks: Vec<Cycle>,
    pub services: BTreeMap<String, Service>,
    /// Waiting has gone unrecorded lately.
    pub lost_waits: bool,
    /// Of the time that the CPUs have lately wanted to run, what a hypervisor took.
    pub stolen_share: Option<f64>,
    pub thresholds: Thresholds,
}

impl Evidence {
    /// Leaves the figures and stacks that have come after `earlier`, and nothing to make findings of.
    pub fn since(mut self, earlier: &Self) -> Self {
        let before: HashMap<_, _> = (earlier.snapshot.locks.iter())
            .map(|lock| (&lock.labels, lock.stats))
            .collect();
        for lock in &mut self.snapshot.locks {
            lock.stats = lock
                .stats
                .since(before.get(&lock.labels).copied().unwrap_or_default());
        }
        for (labels, profile) in &mut self.profiles {
            earlier
                .profiles
                .get(labels)
                .inspect(|earlier| profile.subtract(earlier));
        }
        let snapshot = Snapshot {
            uptime_ns: self.snapshot.uptime_ns - earlier.snapshot.uptime_ns,
            ..Snapshot::new(self.snapshot.locks, self.snapshot.health)
        };
        Self {
            snapshot,
            recent: Vec::new(),
            stalls: Vec::new(),
            deadlocks: Vec::new(),
            ..self
        }
    }

    pub fn diagnose(self) -> Snapshot {
        let Self {
            mut snapshot,
            recent,
            mut profiles,
            stalls,
            deadlocks,
            services,
            lost_waits,
            stolen_share,
            thresholds,
        } = self;
        let taken_at = clock::now();
        let blame = blame_by_side(&snapshot.locks, &profiles);
        let standing: HashMap<&Labels, &Recent> = recent
            .iter()
            .map(|recent| (&recent.labels, recent))
            .collect();
        for (rank, lock) in snapshot
            .locks
            .iter_mut()
            .enumerate()
            .filter(|(_, lock)| lock.labels.kind.is_lock())
        {
            let labels = lock.labels.clone();
            let profile = profiles.remove(&labels).unwrap_or_default();
            let shown = if rank < DETAILED_LOCKS {
                STACKS.0
            } else {
                STACKS.1
            };
            let blame = blame
                .get(&labels)
                .copied()
                .unwrap_or(lock.stats.seconds_lost());
            // No sample has come of a hold that is under way, unless the holder is followed through it.
            let standing = standing
                .get(&labels)
                .filter(|recent| recent.standing_ns != 0);
            let standing_for = standing.map_or(0.0, |recent| seconds(recent.standing_ns));
            let standstill = standing.map(|recent| &recent.standstill);
            if labels.kind.guards != Guards::Unknown {
                let holder =
                    standstill.and_then(|standstill| standstill.holder.as_ref()?.trace.as_ref());
                let is_sampled = holder.is_none() && labels.kind.shows.holder == Holder::Followed;
                let apart = if is_sampled { 0.0 } else { standing_for };
                lock.holder_stacks = with_standing(profile.holders, blame, shown, (holder, apart));
            }
            let waiter = standstill.and_then(|standstill| standstill.trace.as_ref());
            lock.waiter_stacks = with_standing(
                profile.waiters,
                lock.stats.seconds_lost(),
                shown,
                (waiter, standing_for),
            );
        }
        let stall = |stall: SampledStall| Stall {
            labels: stall.labels,
            age_ns: taken_at.saturating_sub(stall.at),
            absence: stall.absence,
            frames: Frame::all_of(&stall.trace),
        };
        snapshot.stalls = stalls.into_iter().map(stall).collect();
        for (mut deadlock, traces) in deadlocks {
            for (thread, trace) in deadlock.threads.iter_mut().zip(traces) {
                thread.frames = trace.as_ref().map(Frame::all_of).unwrap_or_default();
            }
            snapshot.deadlocks.push(deadlock);
        }
        snapshot.findings = findings::find(&snapshot, &recent, &services, &thresholds);
        if let Some(share) = stolen_share.filter(|&share| share >= thresholds.min_share) {
            (snapshot.findings.iter_mut()).for_each(|finding| steal::add_to(finding, share));
        }
        snapshot.other_waits = blind_spots::other_waits(&recent, &thresholds);
        snapshot.blind_spots = blind_spots::find(
            &snapshot.health,
            &services,
            &snapshot.other_waits,
            lost_waits,
        );
        let divide = |(name, service): (String, Service)| {
            (
                name,
                service.division.with_cpu_time(seconds(service.cpu_ns)),
            )
        };
        let counted = services
            .into_iter()
            .filter(|(_, service)| service.division != Default::default());
        snapshot.divisions = counted.map(divide).collect();
        full_cpus::set_aside(&mut snapshot, &recent, &thresholds);
        snapshot.hints.extend(hints::symbols(&snapshot));
        snapshot
    }
}

/// The holders of one side of an instrumented reader-writer lock keep both sides waiting. So the
/// lock's whole waiting is shared between the sides by their samples.
fn blame_by_side(locks: &[Lock], profiles: &HashMap<Labels, Profile>) -> HashMap<Labels, f64> {
    let sides: Vec<(Labels, f64, f64)> = (locks.iter())
        .filter(|lock| lock.labels.kind.shows.acquisitions && lock.labels.is_one_side())
        .map(|lock| (lock.labels.clone(), lock.stats.seconds_lost()))
        .map(|(labels, lost)| {
            let weight = profiles
                .get(&labels)
                .map_or(0.0, |profile| profile.holders.total());
            (labels, lost, weight)
        })
        .collect();
    let mut families: HashMap<_, (f64, f64)> = HashMap::new();
    for (labels, lost, weight) in &sides {
        let family = families.entry(labels.family()).or_default();
        *family = (family.0 + lost, family.1 + weight);
    }
    let share = |(labels, _, weight): &(Labels, f64, f64)| {
        let (lost, all) = families[&labels.family()];
        (all > 0.0).then(|| (labels.clone(), lost * weight / all))
    };
    sides.iter().filter_map(share).collect()
}

/// `standing` is the part of the total that a hold under way has caused, and the stack that it belongs to.
fn with_standing(
    stacks: Stacks,
    total_seconds: f64,
    shown: usize,
    standing: (Option<&Trace>, f64),
) -> Vec<Stack> {
    let seconds = standing.1.min(total_seconds);
    let mut all = scaled(stacks, total_seconds - seconds, shown);
    if seconds > 0.0 {
        let frames = standing.0.map_or_else(
            || vec![Frame::placeholder(Frame::NOT_SAMPLED)],
            Frame::all_of,
        );
        match all.iter_mut().find(|stack| stack.frames == frames) {
            Some(stack) => stack.seconds += seconds,
            None => all.push(Stack { seconds, frames }),
        }
        all.sort_by(|a, b| b.seconds.total_cmp(&a.seconds));
    }
    all
}

/// The samples give the shares, and the exact counters the total.
fn scaled(stacks: Stacks, total_seconds: f64, shown: usize) -> Vec<Stack> {
    let placeholder = |name: &str, seconds| Stack {
        seconds,
        frames: vec![Frame::placeholder(name)],
    };
    let total_weight = stacks.total();
    if total_seconds == 0.0 {
        return Vec::new();
    } else if total_weight == 0.0 {
        return vec![placeholder(Frame::NOT_SAMPLED, total_seconds)];
    }
    let seconds = |weight: u64| total_seconds * weight as f64 / total_weight;
    // Many addresses share a line.
    let mut merged: BTreeMap<Vec<Frame>, f64> = BTreeMap::new();
    for (trace, weight) in stacks.weights {
        *merged.entry(Frame::all_of(&trace)).or_default() += seconds(weight);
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
