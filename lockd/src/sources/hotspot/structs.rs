//! The tables in which HotSpot describes its own structures. They are filled in as it starts.

use std::collections::HashMap;

use lockd_common::runtime::past;

use crate::process::memory::Memory;

const MOST_ENTRIES: u64 = 4096;

/// The exported words that lead to the tables: each table's start and stride, and then its columns.
pub const EXPORTS: [&str; 11] = [
    "gHotSpotVMStructs",
    "gHotSpotVMStructEntryArrayStride",
    "gHotSpotVMStructEntryTypeNameOffset",
    "gHotSpotVMStructEntryFieldNameOffset",
    "gHotSpotVMStructEntryIsStaticOffset",
    "gHotSpotVMStructEntryOffsetOffset",
    "gHotSpotVMStructEntryAddressOffset",
    "gHotSpotVMTypes",
    "gHotSpotVMTypeEntryArrayStride",
    "gHotSpotVMTypeEntryTypeNameOffset",
    "gHotSpotVMTypeEntrySizeOffset",
];

/// By `Type::field`, a field's offset or a static field's address. By `Type`, its size.
pub struct Structs(HashMap<String, u64>);

impl Structs {
    /// `exports` are the addresses of [`EXPORTS`].
    pub fn read(memory: &Memory, exports: [u64; 11]) -> Option<Self> {
        let words: Vec<u64> = exports
            .iter()
            .map(|&address| memory.word(address))
            .collect::<Option<_>>()?;
        let [
            fields,
            field_stride,
            owner,
            name,
            is_static,
            offset,
            address,
            types,
            type_stride,
            type_name,
            size,
        ] = words[..]
        else {
            return None;
        };
        (field_stride != 0 && type_stride != 0).then_some(())?;
        let rows = |start: u64, stride: u64| {
            (0..MOST_ENTRIES).map(move |row| start.wrapping_add(row.wrapping_mul(stride)))
        };
        let cell = |row: u64, column: u64| memory.word(row.wrapping_add(column));
        let text = |row, column| {
            cell(row, column)
                .filter(|&text| text != 0)
                .map(|text| memory.text(text))
        };
        let field = |row| {
            let value = if cell(row, is_static)? as u32 == 0 {
                offset
            } else {
                address
            };
            Some((
                format!("{}::{}", text(row, owner)?, text(row, name)?),
                cell(row, value)?,
            ))
        };
        let sizes =
            rows(types, type_stride).map_while(|row| text(row, type_name).zip(cell(row, size)));
        Some(Self(
            rows(fields, field_stride)
                .map_while(field)
                .chain(sizes)
                .collect(),
        ))
    }

    /// Of the names that one thing has had in different versions, with `|` between them.
    pub fn get(&self, names: &str) -> Option<u64> {
        names.split('|').find_map(|name| self.0.get(name)).copied()
    }

    pub fn offset(&self, names: &str) -> Option<u32> {
        self.get(names)?.try_into().ok()
    }

    /// The names of the boolean flags that are on.
    pub fn flags(&self, memory: &Memory) -> Option<Vec<String>> {
        let (first, stride) = (
            memory.word(self.get("JVMFlag::flags")?)?,
            self.get("JVMFlag")?,
        );
        let count = memory
            .word(self.get("JVMFlag::numFlags")?)?
            .min(MOST_ENTRIES);
        let (name, value) = (
            self.offset("JVMFlag::_name")?,
            self.offset("JVMFlag::_addr")?,
        );
        let name_if_on = |index: u64| {
            let flag = first.wrapping_add(index.wrapping_mul(stride));
            (memory.read(memory.word(past(flag, value))?).ok()? == [1]).then_some(())?;
            Some(memory.text(memory.word(past(flag, name))?))
        };
        Some((0..count).filter_map(name_if_on).collect())
    }
}
