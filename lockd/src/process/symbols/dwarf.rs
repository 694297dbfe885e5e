//! Files, lines and inlined functions, from DWARF.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use addr2line::Context;
use gimli::{Dwarf, EndianArcSlice, NativeEndian, SectionId};

use super::contained;
use super::table::demangle;
use crate::model::text;
use crate::model::{Domain, Frame};
use crate::process::file::File;
use crate::process::sections::Sections;

/// A file with more DWARF than this gets names from its symbol table alone.
const MAX_DWARF_BYTES: u64 = 1 << 30;
/// DWARF is large, so it is kept only while someone is looking at stacks.
const IDLE: Duration = Duration::from_secs(30);
const MAX_REMEMBERED: usize = 16_384;
const MAX_INLINED: usize = 32;

type Loaded = Context<EndianArcSlice<NativeEndian>>;

#[derive(Default)]
pub struct Lines {
    /// What the files have, and when it was last used.
    loaded: Option<(Option<Box<Loaded>>, Instant)>,
    found: HashMap<u64, Vec<Frame>>,
    had_debug_file: bool,
}

impl Lines {
    /// Innermost first. Empty if none of `files` describes the address.
    pub fn find<'a>(
        &mut self,
        mut files: impl Iterator<Item = &'a File>,
        has_debug_file: bool,
        address: u64,
    ) -> Vec<Frame> {
        if has_debug_file != self.had_debug_file {
            *self = Self {
                had_debug_file: has_debug_file,
                ..Self::default()
            };
        }
        if self.found.len() >= MAX_REMEMBERED {
            self.found.clear();
        }
        let frames = self.found.entry(address).or_insert_with(|| {
            let (context, used) = self.loaded.get_or_insert_with(|| {
                (contained(|| files.find_map(load)).flatten(), Instant::now())
            });
            *used = Instant::now();
            let found = contained(|| frames(context.as_ref()?, address));
            context.take_if(|_| found.is_none());
            found.flatten().unwrap_or_default()
        });
        frames.clone()
    }

    pub fn unload_if_idle(&mut self) {
        self.loaded.take_if(|(_, used)| used.elapsed() > IDLE);
    }
}

fn load(file: &File) -> Option<Box<Loaded>> {
    let mut sections = Sections::of(file, MAX_DWARF_BYTES);
    let dwarf = Dwarf::load(|id| {
        // Where variables live is of no use here, and is much of the bulk.
        let wanted = !matches!(
            id,
            SectionId::DebugLoc
                | SectionId::DebugLocLists
                | SectionId::DebugMacinfo
                | SectionId::DebugMacro
                | SectionId::DebugNames
        );
        let bytes = wanted
            .then(|| sections.read(id.name()))
            .flatten()
            .map_or_else(|| Arc::from([]), |section| section.bytes);
        if id == SectionId::DebugInfo && bytes.is_empty() {
            Err(())
        } else {
            Ok(EndianArcSlice::new(bytes, NativeEndian))
        }
    });
    Context::from_dwarf(dwarf.ok()?).ok().map(Box::new)
}

fn frames(context: &Loaded, address: u64) -> Option<Vec<Frame>> {
    use gimli::Reader;

    let mut found = context.find_frames(address).skip_all_loads().ok()?;
    let frames = std::iter::from_fn(|| found.next().ok()?)
        .take(MAX_INLINED)
        .map(|frame| Frame {
            function: frame
                .function
                .and_then(|function| {
                    Some(without_arguments(demangle(&function.name.to_slice().ok()?)))
                })
                .unwrap_or_default(),
            file: frame
                .location
                .as_ref()
                .and_then(|location| location.file)
                .map(|file| text::clean(file.as_bytes())),
            line: frame.location.and_then(|location| location.line),
            module: String::new(),
            inlined: true,
            own: false,
            domain: Domain::Native,
        });
    Some(frames.collect())
}

/// Where DWARF has only line tables, a name is a bare function with all its generic arguments.
fn without_arguments(mut name: String) -> String {
    if let Some(start) = name
        .find('<')
        .filter(|&start| start > 0 && name.ends_with('>') && !name[..start].contains("operator"))
    {
        name.truncate(start);
    }
    name
}
