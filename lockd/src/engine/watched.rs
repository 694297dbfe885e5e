//! What the daemon remembers about one image.

use std::collections::HashMap;
use std::fmt::Display;
use std::sync::Arc;

use lockd_common::futex::Futex;
use lockd_common::maps::{ARENAS, Image, LockId};

use super::arenas::Arena;
use super::futexes::Futexes;
use super::samples::Samples;
use super::stuck::Cycle;
use crate::kernel::maps::Maps;
use crate::kernel::uprobes::Probes;
use crate::snapshot::Labels;
use crate::symbols::{Binaries, Space};
use crate::target::mappings;

/// Who an image is, and what names its addresses have.
pub struct Identity {
    pub image: Image,
    pub executable: String,
    pub service: String,
    pub space: Space,
}

impl Identity {
    /// Reads the process's mappings if they may have changed. Once it has gone, the last ones stay.
    pub fn refresh_space(&mut self, maps: &Maps, binaries: &mut Binaries) {
        if self.space.is_stale() {
            self.reload_space(maps, binaries);
        }
    }

    pub fn reload_space(&mut self, maps: &Maps, binaries: &mut Binaries) {
        if maps.process(self.image).is_some() {
            let mappings = mappings::code(self.image.pid as u32);
            let space = self.space.reloaded(&mappings, binaries);
            if !mappings.is_empty() && maps.process(self.image).is_some() {
                self.space = space;
            }
        }
    }

    pub fn cannot_profile(&self, cause: impl Display) -> String {
        let (service, pid) = (&self.service, self.image.pid);
        format!("cannot profile {service} (process {pid}): {cause}")
    }

    pub fn labels(&self, lock: String, kind: String) -> Labels {
        Labels {
            service: self.service.clone(),
            lock,
            kind,
        }
    }
}

pub struct Watched {
    pub identity: Identity,
    pub arenas: [Option<Arena>; ARENAS],
    pub futexes: Futexes,
    pub samples: Samples,
    /// As of the last reading.
    pub deadlocks: Vec<Cycle>,
    /// Its parent's, by the addresses of the arenas that it has not opened yet.
    pub inherited_probes: HashMap<u64, Arc<Probes>>,
}

impl Watched {
    pub fn new(identity: Identity) -> Self {
        Self {
            identity,
            arenas: Default::default(),
            futexes: Futexes::default(),
            samples: Samples::default(),
            deadlocks: Vec::new(),
            inherited_probes: HashMap::new(),
        }
    }

    pub fn probes_by_arena(&self) -> HashMap<u64, Arc<Probes>> {
        let opened = self.arenas.iter().flatten();
        let mut all = self.inherited_probes.clone();
        all.extend(opened.filter_map(|arena| Some((arena.base, arena.probes.clone()?))));
        all
    }

    /// Whether its arenas should be read though no one has asked.
    pub fn is_due(&self, now: u64) -> bool {
        self.arenas.iter().flatten().all(|arena| now >= arena.due)
    }

    /// The series of a class or a futex, once it has one.
    pub fn series(&self, lock: u64) -> Option<&Labels> {
        match Futex::from_lock(lock) {
            Some(futex) => self.futexes.series(futex),
            None => self
                .arenas
                .get(LockId(lock as u32).arena())?
                .as_ref()?
                .series(LockId(lock as u32).class()),
        }
    }

    /// Whether what the kernel took for its holder really was.
    pub fn knows_holder(&self, lock: u64) -> bool {
        Futex::from_lock(lock).is_none_or(|futex| self.futexes.names_owner(futex))
    }
}
