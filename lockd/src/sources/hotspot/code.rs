//! What is at an address of the JVM's code cache, and the names of its methods.

use std::ops::Range;

use lockd_common::runtime::past;

use super::jvm::Jvm;
use super::streams::Stream;
use crate::model::{Domain, Frame, Location};
use crate::process::memory::Memory;

const MOST_HEAPS: u32 = 8;
/// Each hop in a heap's map goes back up to 254 segments.
const MOST_HOPS: usize = 1024;
const FREE_SEGMENT: u8 = 0xff;
const MOST_INLINED: usize = 32;
const MOST_DESCRIPTOR_BYTES: u64 = 1 << 20;
const MOST_LINE_BYTES: usize = 4096;
const HAS_LINES: u16 = 1;

/// The JDK's packages. What calls them says more.
const LIBRARY: [&str; 4] = ["java.", "javax.", "jdk.", "sun."];

#[derive(Clone)]
pub enum Blob {
    Interpreter,
    /// A compiled method has a place. A stub has none, and may have no frame.
    Compiled {
        frame_bytes: u64,
        place: Option<Location>,
    },
}

pub fn is_library(class: &str) -> bool {
    LIBRARY.iter().any(|package| class.starts_with(package))
}

impl Jvm {
    /// All the addresses that generated code can have.
    pub fn code_cache(&self, memory: &Memory) -> Option<Range<u64>> {
        let bound = |name| memory.word(self.structs.get(name)?);
        Some(bound("CodeCache::_low_bound")?..bound("CodeCache::_high_bound")?)
    }

    pub fn blob_at(&self, memory: &Memory, address: u64) -> Option<Blob> {
        let blob = self.find_blob(memory, address)?;
        let frame_bytes =
            8 * u64::from(memory.u32(self.at(blob, "CodeBlob::_frame_size")?)?).min(1 << 16);
        let place = match &*memory.text(self.word(memory, blob, "CodeBlob::_name")?) {
            "Interpreter" => return Some(Blob::Interpreter),
            "nmethod" | "native nmethod" => {
                let method = self.word(memory, blob, "nmethod::_method|CompiledMethod::_method")?;
                let scopes = self
                    .scopes(memory, blob, address)
                    .filter(|scopes| !scopes.is_empty());
                let mut frames =
                    scopes.or_else(|| Some(vec![self.frame(memory, method, None)?]))?;
                frames.last_mut()?.inlined = false;
                Some(Location::named(frames))
            }
            _ => None,
        };
        Some(Blob::Compiled { frame_bytes, place })
    }

    /// A heap has a byte for each of its segments, which says how far to go back towards its block.
    fn find_blob(&self, memory: &Memory, address: u64) -> Option<u64> {
        let heaps = memory.word(self.structs.get("CodeCache::_heaps")?)?;
        let count = memory
            .u32(self.at(heaps, "GrowableArrayBase::_len")?)?
            .min(MOST_HEAPS);
        let heaps = self.word(memory, heaps, "GrowableArray<int>::_data")?;
        (0..count).find_map(|index| {
            let heap = memory.word(past(heaps, 8 * index))?;
            let bound = |space, bound| self.word(memory, self.at(heap, space)?, bound);
            let low = bound("CodeHeap::_memory", "VirtualSpace::_low")?;
            (low..bound("CodeHeap::_memory", "VirtualSpace::_high")?)
                .contains(&address)
                .then_some(())?;
            let map = bound("CodeHeap::_segmap", "VirtualSpace::_low")?;
            let shift = memory.u32(self.at(heap, "CodeHeap::_log2_segment_size")?)? & 15;
            let mut segment = (address - low) >> shift;
            for _ in 0..MOST_HOPS {
                match memory.read(map.wrapping_add(segment)).ok()? {
                    [0] => return self.at(low + (segment << shift), "HeapBlock"),
                    [FREE_SEGMENT] => break,
                    [back] => segment = segment.checked_sub(back.into())?,
                }
            }
            None
        })
    }

    /// The methods at an address of compiled code, innermost first. Between the places that the
    /// compiler has described, those of the next.
    fn scopes(&self, memory: &Memory, blob: u64, address: u64) -> Option<Vec<Frame>> {
        let word = |field| self.word(memory, blob, field);
        let offset = |base, field| Some(past(base, memory.u32(self.at(blob, field)?)?));
        let (code, descriptors, data, metadata) = match word("nmethod::_immutable_data") {
            Some(fixed) => {
                let data = offset(fixed, "nmethod::_scopes_data_offset")?;
                let metadata = offset(
                    word("CodeBlob::_mutable_data")?,
                    "CodeBlob::_relocation_size",
                )?;
                (
                    offset(blob, "CodeBlob::_code_offset")?,
                    offset(fixed, "nmethod::_scopes_pcs_offset")?..data,
                    data,
                    metadata,
                )
            }
            None => (
                word("CodeBlob::_code_begin")?,
                offset(blob, "nmethod::_scopes_pcs_offset")?
                    ..offset(blob, "nmethod::_dependencies_offset")?,
                word("CompiledMethod::_scopes_data_begin")?,
                offset(blob, "nmethod::_metadata_offset")?,
            ),
        };
        let length = descriptors
            .end
            .saturating_sub(descriptors.start)
            .min(MOST_DESCRIPTOR_BYTES);
        let (descriptors, within) = (
            memory.bytes(descriptors.start, length as usize),
            i32::try_from(address.wrapping_sub(code)).ok()?,
        );
        let mut descriptors = descriptors
            .as_chunks::<16>()
            .0
            .iter()
            .map(|bytes| bytemuck::pod_read_unaligned::<[i32; 4]>(bytes));
        let mut scope = descriptors.find(|&[at, scope, ..]| at >= within && scope != 0)?[1] as u32;
        let mut frames = Vec::new();
        while scope != 0 && frames.len() < MOST_INLINED {
            let bytes = memory.bytes(past(data, scope), 15);
            let mut stream = Stream::new(&bytes, self.version);
            let (caller, method, bytecode) = (stream.number()?, stream.number()?, stream.number()?);
            // Both count from one.
            let method =
                memory.word(metadata.wrapping_add(8 * u64::from(method.checked_sub(1)?)))?;
            frames.push(Frame {
                inlined: true,
                ..self.frame(memory, method, Some(bytecode.saturating_sub(1)))?
            });
            scope = caller;
        }
        Some(frames)
    }

    /// `bytecode` is the address of the one that the interpreter is at.
    pub fn interpreted(&self, memory: &Memory, method: u64, bytecode: u64) -> Option<Location> {
        let first = self.at(
            self.word(memory, method, "Method::_constMethod")?,
            "ConstMethod",
        )?;
        let index = u16::try_from(bytecode.wrapping_sub(first)).ok();
        Some(Location::named(vec![self.frame(
            memory,
            method,
            index.map(u32::from),
        )?]))
    }

    fn frame(&self, memory: &Memory, method: u64, bytecode: Option<u32>) -> Option<Frame> {
        let method = self.word(memory, method, "Method::_constMethod")?;
        let pool = self.word(memory, method, "ConstMethod::_constants")?;
        let number = |base, field| memory.u16(self.at(base, field)?);
        let constant = |base, field| {
            self.constant(
                memory,
                pool,
                number(base, field).filter(|&index| index != 0)?.into(),
            )
        };
        let class = self.class_name(
            memory,
            self.word(memory, pool, "ConstantPool::_pool_holder")?,
        )?;
        let line = |bytecode| {
            (number(method, "ConstMethod::_flags._flags|ConstMethod::_flags")? & HAS_LINES != 0)
                .then_some(())?;
            let table = past(
                self.at(method, "ConstMethod")?,
                number(method, "ConstMethod::_code_size")?.into(),
            );
            Stream::new(&memory.bytes(table, MOST_LINE_BYTES), self.version).line_at(bytecode)
        };
        Some(Frame {
            function: format!("{class}.{}", constant(method, "ConstMethod::_name_index")?),
            file: constant(pool, "ConstantPool::_source_file_name_index"),
            line: bytecode.and_then(line),
            own: !is_library(&class) && !class.ends_with("$$Lambda"),
            inlined: false,
            domain: Domain::Runtime,
            module: class,
        })
    }
}
