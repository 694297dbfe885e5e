//! The daemon's side of the kernel's maps.

use std::collections::{BTreeMap, HashMap, HashSet};

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{self, Map, MapData, MapError, PerCpuArray};
use lockd_common::futex::FutexCounts;
use lockd_common::maps::{Image, LockCounts, LockKey, Loss, Process, Thread, ThreadKey};
use lockd_common::selectors::{self, ExeKey, ShortName};

use crate::limits::Limits;
use crate::snapshot::Fill;

/// Lends a shared layout the trait that aya wants.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Plain<T>(T);

// SAFETY: bytemuck's `Pod` promises at least as much.
unsafe impl<T: bytemuck::Pod> aya::Pod for Plain<T> {}

/// A hash map that the kernel changes while it is read.
pub struct Table<K, V> {
    map: maps::HashMap<MapData, Plain<K>, Plain<V>>,
    capacity: u32,
}

impl<K: bytemuck::Pod + Eq + std::hash::Hash, V: bytemuck::Pod> Table<K, V> {
    fn take(ebpf: &mut Ebpf, name: &str, capacity: u32) -> Result<Self> {
        Ok(Self {
            map: take(ebpf, name)?,
            capacity,
        })
    }

    pub fn get(&self, key: K) -> Option<V> {
        self.map.get(&Plain(key), 0).ok().map(|value| value.0)
    }

    /// The kernel starts over when the key that it is at goes, so the walk needs a bound.
    pub fn keys(&self) -> HashSet<K> {
        self.map
            .keys()
            .take(4 * self.capacity as usize)
            .map_while(Result::ok)
            .map(|key| key.0)
            .collect()
    }

    pub fn entries(&self) -> impl Iterator<Item = (K, V)> {
        self.keys()
            .into_iter()
            .filter_map(|key| Some((key, self.get(key)?)))
    }

    /// Only for a map that the kernel programs never write: this replaces the whole value.
    pub fn set(&mut self, key: K, value: V) {
        let _ = self.map.insert(Plain(key), Plain(value), 0);
    }

    /// Makes it hold just `entries`. The same rule applies.
    pub fn assign(&mut self, entries: HashMap<K, V>) {
        let stale = self
            .keys()
            .into_iter()
            .filter(|key| !entries.contains_key(key));
        stale.for_each(|key| self.remove(key));
        entries
            .into_iter()
            .for_each(|(key, value)| self.set(key, value));
    }

    pub fn remove(&mut self, key: K) {
        let _ = self.map.remove(&Plain(key));
    }

    fn fill(&self) -> Fill {
        Fill {
            entries: self.keys().len() as u64,
            capacity: self.capacity.into(),
        }
    }
}

pub(super) fn take<T: TryFrom<Map, Error = MapError>>(ebpf: &mut Ebpf, name: &str) -> Result<T> {
    let map = ebpf
        .take_map(name)
        .with_context(|| format!("the eBPF object has no map {name}"))?;
    map.try_into()
        .with_context(|| format!("the eBPF object's map {name} is not what this lockd expects"))
}

pub struct Maps {
    pub processes: Table<u32, Process>,
    pub threads: Table<ThreadKey, Thread>,
    pub locks: Table<LockKey, LockCounts>,
    pub futexes: Table<LockKey, FutexCounts>,
    pub evicted: Table<Image, u64>,
    pub ownerless: Table<LockKey, u8>,
    pub exes: Table<ExeKey, u8>,
    pub exe_names: Table<ShortName, u8>,
    pub cgroups: Table<u64, u8>,
    losses: PerCpuArray<MapData, u64>,
}

impl Maps {
    pub(super) fn take(ebpf: &mut Ebpf, limits: &Limits) -> Result<Self> {
        Ok(Self {
            processes: Table::take(ebpf, "PROCESSES", limits.processes)?,
            threads: Table::take(ebpf, "THREADS", limits.threads)?,
            locks: Table::take(ebpf, "LOCKS", limits.locks)?,
            futexes: Table::take(ebpf, "FUTEXES", limits.futexes)?,
            evicted: Table::take(ebpf, "EVICTED", limits.processes)?,
            ownerless: Table::take(ebpf, "OWNERLESS", limits.futexes)?,
            exes: Table::take(ebpf, "EXES", selectors::KEYS)?,
            exe_names: Table::take(ebpf, "EXE_NAMES", selectors::KEYS)?,
            cgroups: Table::take(ebpf, "CGROUPS", selectors::KEYS)?,
            losses: take(ebpf, "LOSSES")?,
        })
    }

    /// Drops all that is kept of a futex.
    pub fn remove_futex(&mut self, key: LockKey) {
        self.futexes.remove(key);
        self.ownerless.remove(key);
    }

    /// The process, if it still runs this image.
    pub fn process(&self, image: Image) -> Option<Process> {
        self.processes
            .get(image.pid as u32)
            .filter(|process| process.image == image)
    }

    /// What the kernel programs dropped, by reason.
    pub fn losses(&self) -> HashMap<&'static str, u64> {
        let total = |loss: Loss| {
            self.losses
                .get(&(loss as u32), 0)
                .map_or(0, |per_cpu| per_cpu.iter().sum())
        };
        Loss::ALL
            .into_iter()
            .map(|loss| (reason(loss), total(loss)))
            .collect()
    }

    pub fn fills(&self) -> BTreeMap<String, Fill> {
        [
            ("processes", self.processes.fill()),
            ("threads", self.threads.fill()),
            ("locks", self.locks.fill()),
            ("futexes", self.futexes.fill()),
        ]
        .map(|(name, fill)| (name.to_owned(), fill))
        .into()
    }
}

/// The `reason` label of a loss.
pub fn reason(loss: Loss) -> &'static str {
    match loss {
        Loss::RingFull => "ring_full",
        Loss::Processes => "too_many_processes",
        Loss::Threads => "too_many_threads",
        Loss::Locks => "too_many_locks",
        Loss::Arenas => "too_many_arenas",
        Loss::Nested => "nested_too_deeply",
        Loss::UnreadableRecord => "unreadable_record",
        Loss::Futexes => "too_many_futexes",
        Loss::Contended => "holder_not_followed",
        Loss::Stacks => "stack_not_sent",
        Loss::MissedSwitch => "switch_not_seen",
        Loss::Stalls => "stall_evicted",
    }
}
