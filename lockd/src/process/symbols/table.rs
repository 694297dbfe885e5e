//! An ELF symbol table, sorted by address. The names stay in the file until one is wanted.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};

use memchr::memmem::Finder;
use object::NativeEndian;
use object::elf::{self, Sym64};
use object::read::elf::Sym;

use super::table_layout::{Layout, MAX_TABLE_BYTES};
use crate::model::{rules, text};
use crate::process::file::File;
use crate::process::sections::Sections;

const NAMES_KEPT: usize = 1024;
const MAX_NAME_BYTES: usize = 2048;

pub struct Symbol {
    pub name: String,
    pub start: u64,
}

struct Entry {
    start: u64,
    size: u32,
    name: u32,
}

#[derive(Default)]
pub struct Table {
    entries: Vec<Entry>,
    /// The file, and where in it the names are.
    names: Option<(File, u64)>,
    /// Those that have been read lately, by where they are.
    demangled: Mutex<HashMap<u32, String>>,
    is_full: bool,
}

impl Table {
    /// The full table, or in a stripped file the exported symbols.
    pub fn read(file: &File) -> Option<Self> {
        let layout = Layout::of(file)?;
        let (mut entries, mut locals) = (Vec::new(), 0);
        layout.each_defined(file, |symbol| {
            let size = symbol.st_size(NativeEndian);
            if matches!(symbol.st_type(), elf::STT_FUNC | elf::STT_OBJECT) && size != 0 {
                locals += usize::from(symbol.is_local());
                entries.push(Entry {
                    start: symbol.st_value(NativeEndian),
                    size: size.try_into().unwrap_or(u32::MAX),
                    name: symbol.st_name(NativeEndian),
                });
            }
        })?;
        // Of several names for one address, a public one is the best known. Those come last in a table.
        entries.rotate_left(locals);
        entries.sort_by_key(|entry| entry.start);
        entries.dedup_by_key(|entry| entry.start);
        entries.shrink_to_fit();
        Some(Self {
            entries,
            names: Some((file.clone(), layout.names.start)),
            demangled: Mutex::default(),
            is_full: layout.is_full,
        })
    }

    /// Whether it has the file's private symbols too.
    pub fn is_full(&self) -> bool {
        self.is_full
    }

    /// The symbol that covers `address`.
    pub fn find(&self, address: u64) -> Option<Symbol> {
        let entry =
            self.entries[..self.entries.partition_point(|entry| entry.start <= address)].last()?;
        let (file, names) = self
            .names
            .as_ref()
            .filter(|_| address - entry.start < entry.size.into())?;
        let demangled = || {
            self.demangled
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
        };
        let known = demangled().get(&entry.name).cloned();
        let name = known.or_else(|| {
            let name = read_name(file, names.checked_add(entry.name.into())?)?;
            let mut demangled = demangled();
            if demangled.len() >= NAMES_KEPT {
                demangled.clear();
            }
            demangled.insert(entry.name, name.clone());
            Some(name)
        })?;
        let start = entry.start;
        Some(Symbol { name, start })
    }
}

/// The address of a dynamic symbol that the file defines.
pub fn export(file: &File, name: &str) -> Option<u64> {
    let mut sections = Sections::of(file, MAX_TABLE_BYTES);
    let names = sections.read(".dynstr")?.bytes;
    let is_it = |&(start, _): &(usize, u64)| {
        names
            .get(start..)
            .and_then(|text| text.strip_prefix(name.as_bytes())?.first())
            == Some(&0)
    };
    Some(defined(&sections.read(".dynsym")?.bytes).find(is_it)?.1)
}

/// The address of a variable, which need not be exported, if just one has this name.
pub fn variable(file: &File, name: &str) -> Option<u64> {
    let layout = Layout::of(file)?;
    let texts = layout.names_with(file, &[Finder::new(name)])?;
    let mut found = Vec::new();
    layout.each_defined(file, |symbol| {
        let start = u64::from(symbol.st_name(NativeEndian));
        let text = texts.get(texts.partition_point(|text| text.end <= start));
        if text.is_some_and(|text| text.contains(&start))
            && symbol.st_type() == object::elf::STT_OBJECT
            && read_name(file, layout.names.start + start).is_some_and(|own| own == name)
        {
            found.push(symbol.st_value(NativeEndian));
        }
    })?;
    found.pop().filter(|_| found.is_empty())
}

/// Where each one's name starts, and its address.
fn defined(table: &[u8]) -> impl Iterator<Item = (usize, u64)> {
    let symbols =
        object::pod::slice_from_all_bytes::<Sym64<NativeEndian>>(table).unwrap_or_default();
    let symbols = symbols
        .iter()
        .filter(|symbol| !symbol.is_undefined(NativeEndian));
    symbols.map(|symbol| {
        (
            symbol.st_name(NativeEndian) as usize,
            symbol.st_value(NativeEndian),
        )
    })
}

/// Sets each of `found` if the file defines a function that one of its `patterns` matches. Only names
/// that have a pattern's longest word in them are demangled.
pub fn search(file: &File, patterns: &[Vec<String>], found: &mut [bool]) -> Option<()> {
    // A call goes by its function's name and an offset.
    let function = |pattern: &String| pattern.split("+0x").next().map(String::from);
    let patterns = patterns
        .iter()
        .map(|patterns| patterns.iter().filter_map(function).collect());
    let patterns: Vec<Vec<String>> = patterns.collect();
    let wanted = (patterns.iter().zip(&*found)).filter(|&(_, &found)| !found);
    let words = wanted
        .flat_map(|(patterns, _)| patterns)
        .filter_map(|pattern| {
            let words = pattern.split(|c: char| !c.is_alphanumeric() && c != '_');
            words.max_by_key(|word| word.len()).map(Finder::new)
        });
    let layout = Layout::of(file)?;
    let starts = layout.names_with(file, &Vec::from_iter(words))?;
    if starts.is_empty() {
        return Some(());
    }
    layout.each_defined(file, |symbol| {
        let start = u64::from(symbol.st_name(NativeEndian));
        let next = starts.get(starts.partition_point(|starts| starts.end <= start));
        if next.is_some_and(|starts| starts.contains(&start))
            && let Some(name) = read_name(file, layout.names.start + start)
        {
            for (patterns, found) in patterns.iter().zip(&mut *found) {
                *found |= rules::matches(patterns, &name);
            }
        }
    })
}

fn read_name(file: &File, offset: u64) -> Option<String> {
    let mut name = [0; MAX_NAME_BYTES];
    file.read_at(&mut name, offset).ok()?;
    super::contained(|| demangle(&name))
}

/// Without Rust's hash, C++'s parameters or a symbol version, which only make names long.
pub fn demangle(name: &[u8]) -> String {
    /// A hostile name can expand without end.
    struct Bounded(String);
    impl std::fmt::Write for Bounded {
        fn write_str(&mut self, text: &str) -> std::fmt::Result {
            self.0.push_str(text);
            if self.0.len() > MAX_NAME_BYTES {
                Err(std::fmt::Error)
            } else {
                Ok(())
            }
        }
    }
    let name = text::clean(name);
    let name = name.split('@').next().unwrap_or_default();
    let mut plain = Bounded(String::new());
    if let Ok(rust) = rustc_demangle::try_demangle(name) {
        let _ = std::fmt::write(&mut plain, format_args!("{rust:#}"));
    } else if name.starts_with("_Z")
        && let Ok(cpp) = cpp_demangle::Symbol::new(name)
    {
        let _ = cpp.structured_demangle(
            &mut plain,
            &cpp_demangle::DemangleOptions::new()
                .no_params()
                .no_return_type(),
        );
    }
    // Rust's escapes can spell any character.
    text::clean(if plain.0.is_empty() { name } else { &plain.0 }.as_bytes())
}

#[cfg(test)]
mod tests {
    #[test]
    fn names_are_demangled_and_shortened() {
        let cases = [
            ("main", "main"),
            ("pthread_cond_wait@@GLIBC_2.3.2", "pthread_cond_wait"),
            (
                "_ZN7rocksdb4port5Mutex4LockEv",
                "rocksdb::port::Mutex::Lock",
            ),
            ("_ZN3app5QUEUE17h0123456789abcdefE", "app::QUEUE"),
            ("_Znonsense", "_Znonsense"),
        ];
        for (mangled, plain) in cases {
            assert_eq!(super::demangle(mangled.as_bytes()), plain);
        }
    }
}
