//! Reads an ELF file's segments and lockd's notes, without reading the rest of it.

use lockd_common::notes;
use object::elf::{self, FileHeader64};
use object::read::elf::{FileHeader, ProgramHeader, SectionHeader};
use object::{NativeEndian, ReadCache};

use super::file::File;

/// The headers of real files are far smaller, and so are their notes.
const MAX_HEADERS: usize = 65_536;
const MAX_NOTE_BYTES: u64 = 4 << 20;
/// Each copy of the recorder has two.
const MAX_SITES: usize = 32;
const SDT_NOTE: u32 = 3;

#[cfg(target_arch = "x86_64")]
const NATIVE: (u16, &[u8]) = (elf::EM_X86_64, &[0x90]);
#[cfg(target_arch = "aarch64")]
const NATIVE: (u16, &[u8]) = (elf::EM_AARCH64, &[0x1f, 0x20, 0x03, 0xd5]);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("it is not an ELF file; for a script, select its interpreter")]
    NotElf,
    #[error("it is a 32-bit program, and lockd profiles 64-bit ones only")]
    ThirtyTwoBit,
    #[error("it is for another architecture")]
    Foreign,
    #[error("it is a truncated or damaged ELF file ({0}); install it again")]
    Damaged(String),
}

impl From<object::Error> for Error {
    fn from(error: object::Error) -> Self {
        Self::Damaged(error.to_string())
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Segment {
    pub offset: u64,
    pub address: u64,
    pub file_size: u64,
    pub memory_size: u64,
    pub executable: bool,
}

#[derive(Debug, Default)]
pub struct Elf {
    pub segments: Vec<Segment>,
    /// The link-time addresses of the words that point to arenas. None if it is not instrumented.
    pub anchors: Vec<u64>,
    /// The file offsets of the SDT sites. Each has been seen to hold a `nop`.
    pub sites: Vec<u64>,
    pub build_id: Vec<u8>,
}

/// Tells a 64-bit ELF file by its first five bytes.
pub fn check_class(file: &File) -> Result<(), Error> {
    let mut start = [0; 5];
    match file.read_exact_at(&mut start, 0).map(|()| start) {
        Ok([0x7f, b'E', b'L', b'F', elf::ELFCLASS32]) => Err(Error::ThirtyTwoBit),
        Ok([0x7f, b'E', b'L', b'F', _]) => Ok(()),
        _ => Err(Error::NotElf),
    }
}

impl Elf {
    pub fn read(file: &File) -> Result<Self, Error> {
        check_class(file)?;
        let (data, endian) = (&ReadCache::new(file.reader()), NativeEndian);
        let header = FileHeader64::<NativeEndian>::parse(data)?;
        if header.endian().is_err() || header.e_machine(endian) != NATIVE.0 {
            return Err(Error::Foreign);
        }
        if header.phnum(endian, data)?.max(header.shnum(endian, data)?) > MAX_HEADERS {
            return Err(Error::Damaged("too many headers".into()));
        }
        let loaded = header
            .program_headers(endian, data)?
            .iter()
            .filter(|segment| segment.p_type(endian) == elf::PT_LOAD);
        let segments = loaded.map(|segment| Segment {
            offset: segment.p_offset(endian),
            address: segment.p_vaddr(endian),
            file_size: segment.p_filesz(endian),
            memory_size: segment.p_memsz(endian),
            executable: segment.p_flags(endian) & elf::PF_X != 0,
        });
        let mut found = Self {
            segments: segments.collect(),
            ..Self::default()
        };

        let mut budget = MAX_NOTE_BYTES;
        for section in header
            .section_headers(endian, data)?
            .iter()
            .filter(|section| section.sh_type(endian) == elf::SHT_NOTE)
        {
            let Some(left) = budget.checked_sub(section.sh_size(endian)) else {
                continue;
            };
            budget = left;
            // Another tool's odd note must not hide ours.
            for note in section
                .notes(endian, data)
                .ok()
                .flatten()
                .into_iter()
                .flatten()
                .map_while(Result::ok)
            {
                found.add_note(file, note.name(), note.n_type(endian), note.desc());
            }
        }
        Ok(found)
    }

    fn add_note(&mut self, file: &File, owner: &[u8], note_type: u32, content: &[u8]) {
        if (owner, note_type) == (elf::ELF_NOTE_GNU, elf::NT_GNU_BUILD_ID) && content.len() <= 64 {
            self.build_id = content.to_vec();
        }
        // The linker leaves a zero where it has discarded what the note describes.
        let Some(address) = content
            .first_chunk()
            .map(|&word| u64::from_ne_bytes(word))
            .filter(|&address| address != 0)
        else {
            return;
        };
        // An SDT note has three addresses, and then its provider.
        let provider = content
            .get(24..)
            .and_then(|text| text.split(|&byte| byte == 0).next());
        if (owner, note_type) == (notes::OWNER.as_bytes(), notes::ANCHOR) {
            if self.anchors.len() < MAX_SITES && !self.anchors.contains(&address) {
                self.anchors.push(address);
            }
        } else if (owner, note_type, provider)
            == (b"stapsdt", SDT_NOTE, Some(notes::PROVIDER.as_bytes()))
            && self.sites.len() < MAX_SITES
            && let Some(offset) = self
                .code_offset(address)
                .filter(|&offset| is_nop(file, offset) && !self.sites.contains(&offset))
        {
            self.sites.push(offset);
        }
    }

    /// Whether a link-time address is in one of its segments.
    pub fn covers(&self, address: u64) -> bool {
        self.segments
            .iter()
            .any(|segment| address.wrapping_sub(segment.address) < segment.memory_size)
    }

    /// The file offset of a link-time address in its code.
    pub fn code_offset(&self, address: u64) -> Option<u64> {
        self.offset_in(address, |segment| segment.executable)
    }

    /// The same for an address anywhere.
    pub fn offset(&self, address: u64) -> Option<u64> {
        self.offset_in(address, |_| true)
    }

    fn offset_in(&self, address: u64, is_wanted: fn(&&Segment) -> bool) -> Option<u64> {
        self.segments.iter().filter(is_wanted).find_map(|segment| {
            address
                .checked_sub(segment.address)
                .filter(|&within| within < segment.file_size)?
                .checked_add(segment.offset)
        })
    }

    /// What to add to a link-time address, given that the code from file offset `offset` on is
    /// mapped at `start`.
    pub fn bias(&self, start: u64, offset: u64) -> Option<u64> {
        let segment = self.segments.iter().find(|segment| {
            segment.executable && offset < segment.offset.saturating_add(segment.file_size)
        })?;
        Some(
            start
                .wrapping_sub(offset)
                .wrapping_add(segment.offset)
                .wrapping_sub(segment.address),
        )
    }
}

fn is_nop(file: &File, offset: u64) -> bool {
    let mut instruction = [0; NATIVE.1.len()];
    file.read_exact_at(&mut instruction, offset).is_ok() && instruction == NATIVE.1
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn read(bytes: &[u8]) -> Result<Elf, Error> {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(bytes).unwrap();
        Elf::read(&File::new(file).unwrap())
    }

    #[test]
    fn each_kind_of_bad_file_has_its_own_error() {
        let real = std::fs::read("/bin/sh").unwrap();
        assert!(read(&real).unwrap().anchors.is_empty());
        assert_eq!(read(b"").err(), Some(Error::NotElf));
        assert_eq!(read(b"#!/bin/sh\n").err(), Some(Error::NotElf));
        assert_eq!(
            read(b"\x7fELF\x01\x01\x01").err(),
            Some(Error::ThirtyTwoBit)
        );
        for length in [20, 100, real.len() / 2] {
            assert!(
                matches!(read(&real[..length]), Err(Error::Damaged(_))),
                "{length} bytes"
            );
        }
    }
}
