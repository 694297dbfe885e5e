//! Finds the symbols that were stripped from a file.

use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::{ffi, fs};

use rustix::fs::{MemfdFlags, memfd_create};

use super::table::Table;
use super::{contained, debuginfod};
use crate::process::elf::Elf;
use crate::process::file::File;
use crate::process::mappings::Mapping;
use crate::process::sections::Sections;

/// Where distributions put separate debug files.
const DEBUG_FILES: &str = "/usr/lib/debug";
/// A larger one is taken only by its build id, and not by a checksum.
const MOST_SUMMED_BYTES: u64 = 256 << 20;
const MOST_UNPACKED_BYTES: u64 = 64 << 20;

pub struct Debug {
    pub file: File,
    table: OnceLock<Table>,
}

impl Debug {
    pub fn new(file: File) -> Self {
        Self {
            file,
            table: OnceLock::new(),
        }
    }

    pub fn table(&self) -> &Table {
        self.table
            .get_or_init(|| Table::read(&self.file).unwrap_or_default())
    }
}

pub fn hexadecimal(build_id: &[u8]) -> String {
    build_id.iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn has_build_id(file: &File, build_id: &[u8]) -> bool {
    !build_id.is_empty() && Elf::read(file).is_ok_and(|elf| elf.build_id == build_id)
}

/// By its build id, on the host, in the process's root and among earlier downloads. Or else by its
/// `.gnu_debuglink`, in that root. A file counts only if it proves to be the right one.
pub fn find(file: &File, build_id: &[u8], mapping: &Mapping) -> Option<File> {
    let by_id = || {
        let id = hexadecimal(build_id);
        let (head, tail) = id.split_at_checked(2)?;
        let path = PathBuf::from(format!("{DEBUG_FILES}/.build-id/{head}/{tail}.debug"));
        let check = |file: io::Result<File>| file.ok().filter(|file| has_build_id(file, build_id));
        check(File::open(&path))
            .or_else(|| check(mapping.open_in_root(path)))
            .or_else(|| check(File::open(debuginfod::cached(&id)?)))
    };
    by_id().or_else(|| by_link(file, build_id, mapping))
}

/// The section has a file's name, and at its end a checksum of that file.
fn by_link(file: &File, build_id: &[u8], mapping: &Mapping) -> Option<File> {
    let link = Sections::of(file, 4096).read(".gnu_debuglink")?.bytes;
    let name = Path::new(ffi::OsStr::from_bytes(
        link.split(|&byte| byte == 0).next()?,
    ))
    .file_name()?;
    let (sum, folder) = (
        u32::from_ne_bytes(*link.last_chunk()?),
        mapping.path.parent()?,
    );
    let folders = [
        folder.into(),
        folder.join(".debug"),
        Path::new(DEBUG_FILES).join(folder.strip_prefix("/").ok()?),
    ];
    let mut candidates = folders
        .into_iter()
        .filter_map(|folder| mapping.open_in_root(folder.join(name)).ok());
    let is_it = |found: &File| {
        if build_id.is_empty() {
            checksum(found) == Some(sum)
        } else {
            has_build_id(found, build_id)
        }
    };
    candidates.find(|found| found.id() != file.id() && is_it(found))
}

fn checksum(file: &File) -> Option<u32> {
    let (mut reader, mut hasher) = (
        Some(file.reader())
            .filter(|_| file.id().size <= MOST_SUMMED_BYTES)?
            .take(MOST_SUMMED_BYTES),
        crc32fast::Hasher::new(),
    );
    let mut piece = vec![0; 1 << 20];
    loop {
        match reader.read(&mut piece).ok()? {
            0 => return Some(hasher.finalize()),
            length => hasher.update(&piece[..length]),
        }
    }
}

/// Fedora and its kin leave a small ELF file, packed with xz, that has the private functions' names.
pub fn mini_debug_info(file: &File) -> Option<File> {
    let packed = Sections::of(file, MOST_UNPACKED_BYTES)
        .read(".gnu_debugdata")?
        .bytes;
    let mut unpacked = fs::File::from(memfd_create("MiniDebugInfo", MemfdFlags::CLOEXEC).ok()?);
    let unpack = || {
        io::copy(
            &mut lzma_rust2::XzReader::new(&*packed, false).take(MOST_UNPACKED_BYTES),
            &mut unpacked,
        )
    };
    contained(unpack)?.ok()?;
    File::new(unpacked)
        .ok()
        .filter(|file| Elf::read(file).is_ok())
}
