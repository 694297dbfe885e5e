//! The daemon's side of the kernel's maps.

use std::collections::{HashMap, HashSet};
use std::os::fd::AsFd;

use anyhow::Result;
use aya::maps::{self, Array, IterableMap, MapData, PerCpuArray};
use lockd_common::cost::{Cost, PROBE_HIT_NS};
use lockd_common::losses::Loss;
use lockd_common::process::{Image, LockKey, Policy, Process};
use lockd_common::selectors::{ExeKey, ShortName};
use lockd_common::sleeps::{Queue, SharedLock, SleepCounts};
use lockd_common::thread::{Thread, ThreadKey};

use super::batch;
use super::object::Object;
use crate::model::Fill;

/// Lends a shared layout the trait that aya wants.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Plain<T>(T);

// SAFETY: bytemuck's `Pod` promises at least as much.
unsafe impl<T: bytemuck::Pod> aya::Pod for Plain<T> {}

/// Copying a larger value costs more than a system call.
const SMALL_VALUE_BYTES: usize = 1024;

/// A hash map that the kernel changes while it is read.
pub struct Table<K, V> {
    map: maps::HashMap<MapData, Plain<K>, Plain<V>>,
    capacity: u32,
}

impl<K: bytemuck::Pod + Eq + std::hash::Hash, V: bytemuck::Pod> Table<K, V> {
    pub fn take(object: &mut Object, name: &str) -> Result<Self> {
        let map: maps::HashMap<_, _, _> = object.map(name)?;
        let capacity = map.map().info()?.max_entries();
        Ok(Self { map, capacity })
    }

    pub fn get(&self, key: K) -> Option<V> {
        self.map.get(&Plain(key), 0).ok().map(|value| value.0)
    }

    pub fn keys(&self) -> HashSet<K> {
        if size_of::<V>() <= SMALL_VALUE_BYTES {
            self.entries().map(|(key, _)| key).collect()
        } else {
            self.keys_one_by_one()
        }
    }

    /// The kernel starts over when the key that it is at goes, so the walk needs a bound.
    fn keys_one_by_one(&self) -> HashSet<K> {
        self.map
            .keys()
            .take(4 * self.capacity as usize)
            .map_while(Result::ok)
            .map(|key| key.0)
            .collect()
    }

    pub fn entries(&self) -> impl Iterator<Item = (K, V)> + use<K, V> {
        // SAFETY: aya has checked the map's type and sizes.
        let batches = unsafe { batch::entries(self.map.map().fd().as_fd()) };
        let one_by_one = |_| {
            let keys = self.keys_one_by_one().into_iter();
            keys.filter_map(|key| Some((key, self.get(key)?))).collect()
        };
        batches.unwrap_or_else(one_by_one).into_iter()
    }

    /// Only for a map that the kernel programs never write: this replaces the whole value.
    pub fn set(&mut self, key: K, value: V) {
        let _ = self.map.insert(Plain(key), Plain(value), 0);
    }

    /// Makes it hold just `entries`. The same rule applies.
    pub fn assign(&mut self, entries: HashMap<K, V>) {
        self.retain(|key| entries.contains_key(key));
        entries
            .into_iter()
            .for_each(|(key, value)| self.set(key, value));
    }

    pub fn remove(&mut self, key: K) {
        let _ = self.map.remove(&Plain(key));
    }

    /// Removes the entries whose keys `is_wanted` refuses.
    pub fn retain(&mut self, is_wanted: impl Fn(&K) -> bool) {
        let unwanted = self.keys().into_iter().filter(|key| !is_wanted(key));
        unwanted.for_each(|key| self.remove(key));
    }

    pub fn capacity(&self) -> usize {
        self.capacity as usize
    }

    pub fn fill(&self) -> Fill {
        Fill {
            entries: self.keys().len() as u64,
            capacity: self.capacity.into(),
        }
    }
}

/// The maps that belong to no source.
pub struct Maps {
    pub processes: Table<u32, Process>,
    pub threads: Table<ThreadKey, Thread>,
    pub sleeps: Table<LockKey, SleepCounts>,
    shared_queues: Table<SharedLock, Queue>,
    policy: Array<MapData, Plain<Policy>>,
    pub exes: Table<ExeKey, u8>,
    pub exe_names: Table<ShortName, u8>,
    pub cgroups: Table<u64, u8>,
    losses: PerCpuArray<MapData, u64>,
    cost: PerCpuArray<MapData, Plain<Cost>>,
}

impl Maps {
    pub(super) fn take(object: &mut Object) -> Result<Self> {
        Ok(Self {
            processes: Table::take(object, "PROCESSES")?,
            threads: Table::take(object, "THREADS")?,
            sleeps: Table::take(object, "SLEEPS")?,
            shared_queues: Table::take(object, "SHARED_QUEUES")?,
            policy: object.map("POLICY")?,
            exes: Table::take(object, "EXES")?,
            exe_names: Table::take(object, "EXE_NAMES")?,
            cgroups: Table::take(object, "CGROUPS")?,
            losses: object.map("LOSSES")?,
            cost: object.map("COST")?,
        })
    }

    /// The process, if it still runs this image.
    pub fn process(&self, image: Image) -> Option<Process> {
        self.processes
            .get(image.pid as u32)
            .filter(|process| process.image == image)
    }

    /// All of them, by what they run.
    pub fn processes_by_image(&self) -> HashMap<Image, Process> {
        HashMap::from_iter((self.processes.entries()).map(|(_, process)| (process.image, process)))
    }

    /// A lock's queue in all processes.
    pub fn queue(&self, counts: &SleepCounts) -> Queue {
        let shared = Some(counts.shared).filter(|shared| shared.inode != 0);
        let queue = shared.and_then(|shared| self.shared_queues.get(shared));
        queue.unwrap_or(counts.queue)
    }

    /// See [`Policy::is_surveyed`].
    pub fn set_surveyed(&mut self, is_surveyed: bool) {
        let _ = self.policy.set(
            0,
            Plain(Policy {
                is_surveyed: is_surveyed.into(),
            }),
            0,
        );
    }

    /// The nanoseconds that the scheduler's hooks have taken, and those that the uprobes have.
    pub fn cost(&self) -> (u64, u64) {
        let per_cpu = self.cost.get(&0, 0);
        (per_cpu.iter().flat_map(|all| all.iter())).fold((0, 0), |(hooks, probes), Plain(cost)| {
            (
                hooks + cost.hooks_ns,
                probes + PROBE_HIT_NS * cost.probe_hits,
            )
        })
    }

    /// How often the kernel programs have dropped something for this reason.
    pub fn lost(&self, loss: Loss) -> u64 {
        (self.losses.get(&loss.0, 0)).map_or(0, |per_cpu| per_cpu.iter().sum())
    }
}
