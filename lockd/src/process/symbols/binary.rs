//! One executable or library, kept open so that it can be read after its processes have gone.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock, PoisonError, Weak};

use super::debug_files::{self, Debug};
use super::dwarf::Lines;
use super::table::{self, Symbol, Table};
use super::unwind::Rules;
use super::{debuginfod, runtime};
use crate::model::{Code, Frame};
use crate::process::elf::Elf;
use crate::process::file::{File, FileId};
use crate::process::mappings::{self, Mapping};

pub struct Binary {
    pub name: String,
    pub file: File,
    pub elf: Elf,
    /// Its separate debug file, which may come later from a server.
    debug: Arc<OnceLock<Debug>>,
    /// The file's own symbols, and its MiniDebugInfo.
    table: OnceLock<(Table, Option<Debug>)>,
    /// Those that have been asked for.
    exports: Mutex<HashMap<String, Option<u64>>>,
    pub(super) rules: OnceLock<Rules>,
    lines: Mutex<Lines>,
}

impl Binary {
    pub fn read(file: File, name: String) -> Option<Self> {
        let elf = Elf::read(&file).ok()?;
        let (debug, table, exports, rules, lines) = Default::default();
        Some(Self {
            name,
            file,
            elf,
            debug,
            table,
            exports,
            rules,
            lines,
        })
    }

    pub fn has_debug_file(&self) -> bool {
        self.debug.get().is_some()
    }

    fn files(&self) -> impl Iterator<Item = &File> {
        self.debug
            .get()
            .map(|debug| &debug.file)
            .into_iter()
            .chain([&self.file])
    }

    /// For each list of [patterns](crate::model::rules::matches), whether one matches a place in it.
    pub fn has_functions(&self, patterns: &[Vec<String>]) -> Vec<bool> {
        let is_offset = |pattern: &String| {
            pattern
                .strip_prefix(&self.name)
                .is_some_and(|rest| rest.starts_with("+0x"))
        };
        let mut found = Vec::from_iter(
            patterns
                .iter()
                .map(|patterns| patterns.iter().any(is_offset)),
        );
        let packed = debug_files::mini_debug_info(&self.file).filter(|_| !self.has_debug_file());
        for file in self.files().chain(&packed) {
            table::search(file, patterns, &mut found);
        }
        found
    }

    /// The link-time address of a symbol that it exports.
    pub fn export(&self, name: &str) -> Option<u64> {
        let mut exports = self.exports.lock().unwrap_or_else(PoisonError::into_inner);
        *(exports.entry(name.into())).or_insert_with(|| table::export(&self.file, name))
    }

    pub(super) fn symbol(&self, address: u64) -> Option<Symbol> {
        if let Some(table) = self
            .debug
            .get()
            .map(Debug::table)
            .filter(|table| table.is_full())
        {
            return table.find(address);
        }
        let (own, packed) = self.table.get_or_init(|| {
            let own = Table::read(&self.file).unwrap_or_default();
            if !own.is_full() {
                debuginfod::fetch(&self.elf.build_id, Arc::downgrade(&self.debug));
            }
            (
                own,
                debug_files::mini_debug_info(&self.file).map(Debug::new),
            )
        });
        own.find(address)
            .or_else(|| packed.as_ref()?.table().find(address))
    }

    fn telling_symbol(&self, address: u64) -> Option<Symbol> {
        (self.symbol(address)).filter(|symbol| !runtime::hosts_closures(&symbol.name))
    }

    /// A name for a link-time address that stays the same from run to run.
    pub(super) fn name_of(&self, address: u64, is_return: bool) -> String {
        match self.telling_symbol(address.wrapping_sub(is_return.into())) {
            Some(Symbol { name, start }) if start == address => name,
            Some(Symbol { name, start }) => format!("{name}+{:#x}", address.wrapping_sub(start)),
            None => self.offset_name(address),
        }
    }

    /// Data is named by its link-time address, since it may take no room in the file.
    fn offset_name(&self, address: u64) -> String {
        format!(
            "{}+{:#x}",
            self.name,
            self.elf.code_offset(address).unwrap_or(address)
        )
    }

    fn is_linked_libc(&self, address: u64) -> bool {
        Rules::of(self).coverage.is_libc(address)
    }
}

/// Addresses are those of link time. For a caller, it is that of the last byte of its call.
impl Code for Binary {
    fn function(&self, address: u64) -> Option<String> {
        Some(self.telling_symbol(address)?.name)
    }

    fn entry(&self, address: u64) -> Option<u64> {
        Some(self.symbol(address)?.start)
    }

    fn call_site(&self, address: u64) -> String {
        self.name_of(address.wrapping_add(1), true)
    }

    fn module(&self) -> Option<&str> {
        Some(&self.name)
    }

    fn is_runtime(&self, address: u64) -> bool {
        self.is_linked_libc(address)
            || runtime::is_runtime(&self.name, &self.function(address).unwrap_or_default())
    }

    fn frames(&self, address: u64) -> Vec<Frame> {
        let mut frames = self
            .lines
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .find(self.files(), self.has_debug_file(), address);
        if frames.is_empty() {
            frames.push(Frame::default());
        }
        if let Some(outermost) = frames.last_mut() {
            // The symbol is the fuller name where DWARF has only line tables.
            let described =
                Some(std::mem::take(&mut outermost.function)).filter(|name| !name.is_empty());
            outermost.function = (self.symbol(address).map(|symbol| symbol.name))
                .or(described)
                .unwrap_or_else(|| self.offset_name(address));
            outermost.inlined = false;
        }
        for frame in &mut frames {
            frame.module.clone_from(&self.name);
            frame.own = !self.is_linked_libc(address)
                && runtime::is_own(&frame.module, &frame.function, frame.file.as_deref());
        }
        frames
    }
}

/// Shares each file between the processes and stacks that use it.
#[derive(Default)]
pub struct Binaries(HashMap<FileId, Weak<Binary>>);

impl Binaries {
    /// The files of these mappings of one process.
    pub(super) fn open_all(&mut self, mappings: &[&Mapping]) -> Vec<Option<Arc<Binary>>> {
        let open = |(id, mapping): (Option<FileId>, &&Mapping)| {
            let known = id.and_then(|id| self.0.get(&id)?.upgrade());
            known.or_else(|| self.open(mapping))
        };
        mappings::identify(mappings)
            .into_iter()
            .zip(mappings)
            .map(open)
            .collect()
    }

    fn open(&mut self, mapping: &Mapping) -> Option<Arc<Binary>> {
        let file = mapping.open().ok()?;
        let known = self.0.entry(file.id()).or_default();
        known.upgrade().or_else(|| {
            let binary = Arc::new(Binary::read(file, mapping.name.clone())?);
            if let Some(file) = debug_files::find(&binary.file, &binary.elf.build_id, mapping) {
                let _ = binary.debug.set(Debug::new(file));
            }
            *known = Arc::downgrade(&binary);
            Some(binary)
        })
    }

    /// Forgets the files that nothing uses, and the DWARF that no one has asked about lately.
    pub fn tidy(&mut self) {
        self.0.retain(|_, binary| {
            let Some(binary) = binary.upgrade() else {
                return false;
            };
            if let Ok(mut lines) = binary.lines.try_lock() {
                lines.unload_if_idle();
            }
            true
        });
    }
}
