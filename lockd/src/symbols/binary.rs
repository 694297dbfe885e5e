//! One executable or library, kept open so that it can be read after its processes have gone.

use std::collections::HashMap;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, Mutex, OnceLock, PoisonError, Weak};

use super::dwarf::Lines;
use super::table::{Symbol, Table};
use super::unwind::Rules;
use crate::snapshot::Frame;
use crate::target::elf::Elf;
use crate::target::file::{File, FileId};
use crate::target::mappings::Mapping;

/// Where distributions put separate debug files.
const DEBUG_FILES: &str = "/usr/lib/debug/.build-id";

pub struct Binary {
    pub name: String,
    pub(super) file: File,
    pub(super) elf: Elf,
    /// The separate debug file with its build id.
    debug_file: Option<File>,
    table: OnceLock<Table>,
    pub(super) rules: OnceLock<Rules>,
    lines: Mutex<Lines>,
}

impl Binary {
    pub(super) fn read(file: File, name: String) -> Option<Self> {
        let elf = Elf::read(&file).ok()?;
        let id: String = elf
            .build_id
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect();
        let debug_file = id
            .split_at_checked(2)
            .and_then(|(head, tail)| File::open(format!("{DEBUG_FILES}/{head}/{tail}.debug")).ok());
        let (table, rules, lines) = Default::default();
        Some(Self {
            name,
            file,
            elf,
            debug_file,
            table,
            rules,
            lines,
        })
    }

    fn files(&self) -> impl Iterator<Item = &File> {
        self.debug_file.iter().chain([&self.file])
    }

    pub(super) fn symbol(&self, address: u64) -> Option<Symbol> {
        self.table
            .get_or_init(|| self.files().find_map(Table::read).unwrap_or_default())
            .find(address)
    }

    /// A name for a link-time address that stays the same from run to run.
    pub(super) fn name_of(&self, address: u64, is_return: bool) -> String {
        match self.symbol(address.wrapping_sub(is_return.into())) {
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
}

/// A place in the code. `binary` is `None` outside any file: in the vDSO, or in generated code.
#[derive(Clone)]
pub struct Location {
    pub(super) binary: Option<Arc<Binary>>,
    /// A link-time address: for a caller, that of the last byte of its call.
    pub(super) address: u64,
}

/// A stack, innermost first.
pub type Trace = Arc<[Location]>;

impl Location {
    #[cfg(test)]
    pub fn in_no_file(address: u64) -> Self {
        let binary = None;
        Self { binary, address }
    }

    pub fn module(&self) -> &str {
        self.binary.as_ref().map_or("", |binary| &binary.name)
    }

    /// From the symbol table alone, which is quick.
    pub fn function(&self) -> Option<String> {
        Some(self.binary.as_ref()?.symbol(self.address)?.name)
    }

    /// The name of the call here.
    pub fn call_site(&self) -> Option<String> {
        Some(
            self.binary
                .as_ref()?
                .name_of(self.address.wrapping_add(1), true),
        )
    }

    /// Whether this is in the runtime or in a lock's implementation. It reads no DWARF.
    pub fn is_runtime(&self) -> bool {
        self.binary.is_none()
            || self.is_linked_libc()
            || super::plumbing::is_plumbing(self.module(), &self.function().unwrap_or_default())
    }

    fn is_linked_libc(&self) -> bool {
        let binary = self.binary.as_ref();
        binary.is_some_and(|binary| Rules::of(binary).coverage.is_libc(self.address))
    }

    /// Innermost first. It may read DWARF, which can take seconds.
    pub fn frames(&self) -> Vec<Frame> {
        let Some(binary) = &self.binary else {
            return vec![Frame {
                function: "[no file]".into(),
                ..Frame::default()
            }];
        };
        let mut frames = binary
            .lines
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .find(binary.files(), self.address);
        if frames.is_empty() {
            frames.push(Frame::default());
        }
        if let Some(outermost) = frames.last_mut() {
            // The symbol is the fuller name where DWARF has only line tables.
            let described =
                Some(std::mem::take(&mut outermost.function)).filter(|name| !name.is_empty());
            outermost.function = self
                .function()
                .or(described)
                .unwrap_or_else(|| binary.offset_name(self.address));
            outermost.inlined = false;
        }
        for frame in &mut frames {
            frame.module.clone_from(&binary.name);
            frame.own = !self.is_linked_libc()
                && super::plumbing::is_own(&frame.module, &frame.function, frame.file.as_deref());
        }
        frames
    }

    fn identity(&self) -> (Option<*const Binary>, u64) {
        (self.binary.as_ref().map(Arc::as_ptr), self.address)
    }
}

impl PartialEq for Location {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for Location {}

impl Hash for Location {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.identity().hash(hasher);
    }
}

/// Shares each file between the processes and stacks that use it.
#[derive(Default)]
pub struct Binaries(HashMap<FileId, Weak<Binary>>);

impl Binaries {
    pub(super) fn open(&mut self, mapping: &Mapping) -> Option<Arc<Binary>> {
        let file = mapping.open().ok()?;
        let known = self.0.entry(file.id()).or_default();
        known.upgrade().or_else(|| {
            let binary = Arc::new(Binary::read(file, mapping.name.clone())?);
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
