//! Finds the instrumented files of a process, and shares their probes between processes.

use std::collections::HashMap;
use std::path::Path;
use std::sync::{Arc, Weak};

use lockd_common::sources::instrumented::ID;

use crate::bpf::uprobes::{Probes, Scope, Uprobes};
use crate::model::clock::{self, SECOND};
use crate::process::elf::Elf;
use crate::process::file::{File, FileId};
use crate::process::mappings::{self, Mapping};
use crate::process::memory::{self, Memory};
use crate::sources::context::Scan;

/// A program that is about to start has its probes for so long with no process to keep them.
const PINNED_NS: u64 = SECOND;

/// A file with notes, and the arenas that its anchors point to.
pub struct Instrumented {
    pub file: File,
    pub name: String,
    pub sites: Vec<u64>,
    pub arenas: Vec<u64>,
}

/// In order of address, so the executable comes before its libraries.
pub fn instrumented(pid: u32, scan: &mut Scan) -> Vec<Instrumented> {
    let mut mappings = mappings::code(pid).files;
    mappings.retain(|mapping| !scan.is_ignored(ID, mapping));
    if mappings.is_empty() {
        return Vec::new();
    }
    let search = move |memory: &Memory| {
        let mut plain = Vec::new();
        let found = mappings.into_iter().filter_map(|mapping| {
            let file = mapping.open().ok()?;
            let elf = Elf::read(&file).ok().filter(|elf| !elf.anchors.is_empty());
            plain.extend(elf.is_none().then(|| mapping.clone()));
            follow_anchors(mapping, file, elf?, memory)
        });
        (found.collect(), plain)
    };
    let (found, plain) = memory::with(pid, search).unwrap_or_default();
    plain.iter().for_each(|mapping| scan.ignore(ID, mapping));
    found
}

fn follow_anchors(mapping: Mapping, file: File, elf: Elf, memory: &Memory) -> Option<Instrumented> {
    let bias = elf.bias(mapping.start, mapping.offset)?;
    let arenas = (elf.anchors.iter())
        .filter_map(|anchor| memory.word(anchor.wrapping_add(bias)))
        .filter(|&base| base != 0);
    Some(Instrumented {
        arenas: arenas.collect(),
        file,
        name: mapping.name,
        sites: elf.sites,
    })
}

pub struct Files {
    pub uprobes: Uprobes,
    probed: HashMap<FileId, Weak<Probes>>,
    /// Probes that stay on with no process to keep them, and until when.
    pinned: Option<(Arc<Probes>, u64)>,
}

impl Files {
    pub fn new(uprobes: Uprobes) -> Self {
        Self {
            uprobes,
            probed: HashMap::new(),
            pinned: None,
        }
    }

    pub fn probe(
        &mut self,
        Instrumented {
            file, name, sites, ..
        }: Instrumented,
    ) -> Arc<Probes> {
        self.probed.retain(|_, probes| probes.strong_count() > 0);
        let known = self.probed.entry(file.id()).or_default();
        let probes = known
            .upgrade()
            .filter(|probes| !probes.were_lifted())
            .unwrap_or_else(|| self.uprobes.attach(file, name, sites, Scope::File));
        *known = Arc::downgrade(&probes);
        probes
    }

    /// The probes of the file that writes the arena at `base`.
    pub fn probe_for_arena(&mut self, pid: u32, base: u64) -> Option<Arc<Probes>> {
        let mut files = instrumented(pid, &mut Scan::default()).into_iter();
        Some(self.probe(files.find(|file| file.arenas.contains(&base))?))
    }

    /// Probes a program that is about to start, and returns when that is done.
    pub fn pin(&mut self, path: &Path) -> Option<()> {
        let file = File::open(path).ok()?;
        let sites = Some(Elf::read(&file).ok()?.sites).filter(|sites| !sites.is_empty())?;
        let probes = self.probe(Instrumented {
            file,
            name: mappings::file_name(path),
            sites,
            arenas: Vec::new(),
        });
        probes.wait_until_attached();
        self.pinned = Some((probes, clock::now() + PINNED_NS));
        Some(())
    }

    /// A pin would keep the file's lease once its process had executed another program.
    pub fn expire_pin(&mut self) {
        if (self.pinned.take_if(|(_, until)| *until < clock::now())).is_some() {
            self.uprobes.tidy();
        }
    }
}
