//! One executable or library, and the names in it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use super::debug_files::{self, Debug};
use super::dwarf::Lines;
use super::places::Places;
use super::table::{self, Symbol, Table};
use super::unwind::Rules;
use super::{debuginfod, runtime};
use crate::model::{Code, Frame};
use crate::process::elf::Elf;
use crate::process::file::File;
use crate::process::mappings::Mapping;

pub struct Binary {
    pub name: String,
    pub file: File,
    pub elf: Elf,
    pub places: Arc<Places>,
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
            places: Places::of(&name).into(),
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

    pub(super) fn find_debug_file(&self, mapping: &Mapping) {
        if let Some(file) = debug_files::find(&self.file, &self.elf.build_id, mapping) {
            let _ = self.debug.set(Debug::new(file));
        }
    }

    /// Whether a request to a server still refers to it.
    pub(super) fn awaits_debug_file(&self) -> bool {
        Arc::strong_count(&self.debug) + Arc::weak_count(&self.debug) > 1
    }

    pub(super) fn unload_idle_lines(&self) {
        if let Ok(mut lines) = self.lines.try_lock() {
            lines.unload_if_idle();
        }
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

    /// That of a variable of its own.
    pub fn variable(&self, name: &str) -> Option<u64> {
        let mut exports = self.exports.lock().unwrap_or_else(PoisonError::into_inner);
        let find = || self.files().find_map(|file| table::variable(file, name));
        *(exports.entry(format!("static {name}"))).or_insert_with(find)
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
