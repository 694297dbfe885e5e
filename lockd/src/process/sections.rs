//! Reads whole sections of an ELF file, up to a budget.

use std::ops::Range;
use std::sync::Arc;

use object::elf::FileHeader64;
use object::read::elf::{CompressionHeader, FileHeader, SectionHeader};
use object::{CompressedData, CompressionFormat, NativeEndian, ReadCache};

use super::file::File;

pub struct Section {
    /// At link time.
    pub addresses: Range<u64>,
    pub bytes: Arc<[u8]>,
}

/// Only for a file that [`Elf::read`](super::elf::Elf::read) accepts, or that root installed.
pub struct Sections<'a> {
    file: &'a File,
    budget: u64,
}

impl<'a> Sections<'a> {
    pub fn of(file: &'a File, budget: u64) -> Self {
        Self { file, budget }
    }

    /// Decompressed. `None` if it is missing, damaged or over the budget.
    pub fn read(&mut self, name: &str) -> Option<Section> {
        // A cache keeps all that it reads, so each section gets its own.
        let (data, endian) = (&ReadCache::new(self.file.reader()), NativeEndian);
        let sections = FileHeader64::<NativeEndian>::parse(data)
            .ok()?
            .sections(endian, data)
            .ok()?;
        let (_, section) = sections.section_by_name(endian, name.as_bytes())?;
        let (start, size) = (section.sh_addr(endian), section.sh_size(endian));
        let compression = section.compression(endian, data).ok()?;
        let full_size = compression.map_or(size, |(header, ..)| header.ch_size(endian));
        self.budget = self.budget.checked_sub(full_size.max(size))?;
        let stored = section.data(endian, data).ok()?;
        let bytes = match compression {
            None => stored.into(),
            Some((header, ..)) => {
                let format = if header.ch_type(endian) == object::elf::ELFCOMPRESS_ZSTD {
                    CompressionFormat::Zstandard
                } else {
                    CompressionFormat::Zlib
                };
                CompressedData {
                    format,
                    data: stored.get(size_of_val(header)..)?,
                    uncompressed_size: full_size,
                }
                .decompress()
                .ok()?
                .into()
            }
        };
        Some(Section {
            addresses: start..start.checked_add(size)?,
            bytes,
        })
    }
}
