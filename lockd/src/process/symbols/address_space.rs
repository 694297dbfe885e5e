//! The code of one process: which file is where.

use std::ops::Range;
use std::sync::Arc;

use super::binaries::Binaries;
use super::binary::Binary;
use super::recent::Recent;
use super::unwind::{Unwinding, Walked, Walker};
use crate::model::clock::{self, SECOND};
use crate::model::{Domain, Location, Trace};
use crate::process::mappings::{Layout, Mapping};

/// Each is an open file, so one process may not have any number.
const MAX_MODULES: usize = 1024;
/// A compiler of machine code maps pages all the time, and must not make lockd read the mappings at
/// every sample. So they are read this often, after a first few times that come at once.
const RELOAD_EVERY_NS: u64 = SECOND;
const PROMPT_RELOADS: u64 = 32;

#[derive(Clone)]
struct Module {
    code: Range<u64>,
    /// The device, the inode and the offset of its mapping.
    source: (((i32, i32), u64), u64),
    bias: u64,
    binary: Arc<Binary>,
    /// Whether the walker has its rules.
    walkable: bool,
}

#[derive(Clone, Default)]
pub struct AddressSpace {
    /// In order of address.
    modules: Vec<Module>,
    walker: Walker,
    recent: Recent,

    /// Whether `modules` is known to be current.
    fresh: bool,
    /// When the reloads so far will have been paid for.
    paid_at: u64,
}

impl AddressSpace {
    /// Whether it is out of date, and may be read again now.
    pub fn is_stale(&self) -> bool {
        !self.fresh && self.paid_at < clock::now() + PROMPT_RELOADS * RELOAD_EVERY_NS
    }

    /// What it becomes with this layout. Files that stay where they were are not opened again.
    pub fn reloaded(&self, layout: &Layout, binaries: &mut Binaries) -> Self {
        let mappings = &layout.files[..layout.files.len().min(MAX_MODULES)];
        let new = Vec::from_iter(
            mappings
                .iter()
                .filter(|mapping| self.binary_of(mapping).is_none()),
        );
        let mut opened = binaries.open_all(&new).into_iter();
        let modules = mappings.iter().filter_map(|mapping| {
            let binary = self
                .binary_of(mapping)
                .cloned()
                .or_else(|| opened.next()?)?;
            Some(Module {
                bias: binary.elf.bias(mapping.start, mapping.offset)?,
                code: mapping.start..mapping.end,
                source: (mapping.file_id, mapping.offset),
                binary,
                walkable: false,
            })
        });
        Self {
            modules: modules.collect(),
            walker: Walker::new(layout.vdso.clone()),
            recent: Recent::default(),
            fresh: true,
            paid_at: self.paid_at.max(clock::now()) + RELOAD_EVERY_NS,
        }
    }

    /// If it has this very mapping already.
    fn binary_of(&self, mapping: &Mapping) -> Option<&Arc<Binary>> {
        let known = &self.modules[index_of(&self.modules, mapping.start)?];
        let is_same = known.code == (mapping.start..mapping.end)
            && known.source == (mapping.file_id, mapping.offset);
        is_same.then_some(&known.binary)
    }

    /// As if the whole file were mapped at `code`, which takes no privilege.
    #[cfg(test)]
    pub fn of_file(file: crate::process::file::File, code: Range<u64>) -> Option<Self> {
        let binary = Arc::new(Binary::read(file, "file".into())?);
        let module = Module {
            bias: binary.elf.bias(code.start, 0)?,
            code,
            source: Default::default(),
            binary,
            walkable: false,
        };
        Some(Self {
            modules: vec![module],
            ..Self::default()
        })
    }

    pub fn unwind(&mut self, cache: &mut Unwinding, registers: [u64; 4], stack: &[u8]) -> Trace {
        if let Some(trace) = self.recent.find(registers[0], stack) {
            return trace;
        }
        let frames = self.walk(cache, registers, stack);
        let trace: Trace = frames
            .iter()
            .map(|frame| self.locate(frame.address))
            .collect();
        // The kernel's notice of new code can be lost. The innermost frame is often in the vDSO.
        let mut callers = trace.iter().skip(1).chain(trace.last());
        if callers.all(|location| location.code.is_some()) {
            self.recent.add(&frames, stack, &trace);
        } else if self.paid_at < clock::now() {
            self.expire();
        }
        trace
    }

    /// The instruction, stack and frame pointers of each frame.
    pub fn registers(
        &mut self,
        cache: &mut Unwinding,
        registers: [u64; 4],
        stack: &[u8],
    ) -> Vec<[u64; 3]> {
        let frames = self.walk(cache, registers, stack).into_iter();
        frames.map(|frame| frame.registers).collect()
    }

    fn walk(&mut self, cache: &mut Unwinding, registers: [u64; 4], stack: &[u8]) -> Vec<Walked> {
        let modules = &mut self.modules;
        self.walker
            .walk(cache, registers, stack, |walker, address| {
                if let Some(module) = index_of(modules, address)
                    .map(|index| &mut modules[index])
                    .filter(|module| !module.walkable)
                {
                    walker.add(&module.binary, module.code.clone(), module.bias);
                    module.walkable = true;
                }
            })
    }

    fn locate(&self, address: u64) -> Location {
        match index_of(&self.modules, address).map(|index| &self.modules[index]) {
            Some(Module { binary, bias, .. }) => {
                (binary.places).locate(binary, Domain::Native, address.wrapping_sub(*bias))
            }
            None => Location {
                code: None,
                address: 0,
            },
        }
    }

    /// The name of the call that returns to `address`.
    pub fn call_site(&self, address: u64) -> Option<String> {
        self.locate(address.wrapping_sub(1)).call_site()
    }

    /// The name of a global variable. `None` for the heap and for stacks.
    pub fn global(&self, address: u64) -> Option<String> {
        let within = |module: &&Module| module.binary.elf.covers(address.wrapping_sub(module.bias));
        self.modules.iter().find(within).map(|module| {
            module
                .binary
                .name_of(address.wrapping_sub(module.bias), false)
        })
    }

    /// The file names of its executable and its libraries, as last read.
    pub fn module_names(&self) -> impl Iterator<Item = &str> {
        self.modules.iter().map(|module| &*module.binary.name)
    }

    /// Each with what to add to its link-time addresses.
    pub fn modules(&self) -> impl Iterator<Item = (&Arc<Binary>, u64)> {
        self.modules
            .iter()
            .map(|module| (&module.binary, module.bias))
    }

    /// It differs after each reload.
    pub fn generation(&self) -> u64 {
        self.paid_at
    }

    /// Says that the process may have mapped or unmapped code.
    pub fn expire(&mut self) {
        self.fresh = false;
    }
}

fn index_of(modules: &[Module], address: u64) -> Option<usize> {
    modules
        .partition_point(|module| module.code.start <= address)
        .checked_sub(1)
        .filter(|&index| modules[index].code.contains(&address))
}
