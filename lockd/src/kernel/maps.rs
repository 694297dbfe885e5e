//! The daemon's side of the kernel's maps.

use std::collections::{BTreeMap, HashMap, HashSet};

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{self, Array, Map, MapData, MapError, PerCpuArray};
use lockd_common::futex::FutexCounts;
use lockd_common::maps::{ExeKey, Image, LockCounts, LockKey, Loss, Process, Thread, ThreadKey};
use lockd_common::sieve;

use crate::limits::Limits;
use crate::snapshot::Fill;

const BPF_NOEXIST: u64 = 1;
const BPF_EXIST: u64 = 2;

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

    /// Fails if the key is there, or if the map is full.
    pub fn create(&mut self, key: K, value: V) -> bool {
        self.map
            .insert(Plain(key), Plain(value), BPF_NOEXIST)
            .is_ok()
    }

    /// Fails if the key has gone.
    pub fn replace(&mut self, key: K, value: V) -> bool {
        self.map.insert(Plain(key), Plain(value), BPF_EXIST).is_ok()
    }

    pub fn set(&mut self, key: K, value: V) {
        let _ = self.map.insert(Plain(key), Plain(value), 0);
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
    pub exes: Table<ExeKey, u8>,
    sieve: Array<MapData, u64>,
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
            exes: Table::take(ebpf, "EXES", lockd_common::maps::EXES)?,
            sieve: take(ebpf, "DAEMON_SIEVE")?,
            losses: take(ebpf, "LOSSES")?,
        })
    }

    /// Makes the entry of a process, unless it has one or the map is full.
    pub fn enter(&mut self, process: Process) {
        let pid = process.image.pid as u32;
        let (index, bit) = sieve::place_of(pid);
        // Neither call can fail, since the index is within the array.
        let word = self.sieve.get(&index, 0).unwrap_or(u64::MAX);
        let _ = self.sieve.set(index, word | bit, 0);
        self.processes.create(pid, process);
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
    }
}
