//! Which of a file's code its unwind tables cover, and what that says about the rest.

use std::ops::Range;

use object::elf::DT_NEEDED;

use crate::process::sections::Sections;

/// More than the few instructions of `_start`.
const START_BYTES: u64 = 32;

#[derive(Default)]
pub struct Coverage {
    /// Link-time addresses, in order.
    functions: Vec<Range<u64>>,
    rest_is_libc: bool,
    /// Where the program starts.
    entry: u64,
}

impl Coverage {
    /// `functions` has the range of each FDE.
    pub fn new(mut functions: Vec<Range<u64>>, entry: u64, sections: &mut Sections) -> Self {
        functions.retain(|function| !function.is_empty());
        functions.sort_unstable_by_key(|function| function.start);
        functions.shrink_to_fit();
        // The start-up code brings one FDE even to a program that is built without tables. Go's
        // compiler emits none.
        let rest_is_libc =
            functions.len() > 1 && is_static(sections) && sections.read(".go.buildinfo").is_none();
        Self {
            functions,
            rest_is_libc,
            entry,
        }
    }

    /// For tables that were refused, which say nothing about any code.
    pub fn everything() -> Self {
        Self {
            functions: std::iter::once(0..u64::MAX).collect(),
            ..Self::default()
        }
    }

    pub fn covers(&self, address: u64) -> bool {
        let after = self
            .functions
            .partition_point(|function| function.start <= address);
        self.functions[..after]
            .last()
            .is_some_and(|function| function.contains(&address))
    }

    /// Compilers emit tables by default, and musl's build turns them off. So in a static program,
    /// the code without them is libc's, whatever its name and even if it has none. A dynamic
    /// program has only `_start` from libc.
    pub fn is_libc(&self, address: u64) -> bool {
        let starts = self.entry != 0 && address.wrapping_sub(self.entry) < START_BYTES;
        (self.rest_is_libc || starts) && !self.covers(address)
    }
}

/// A static program that is position-independent has a dynamic section too, but needs no library.
fn is_static(sections: &mut Sections) -> bool {
    sections.read(".dynamic").is_none_or(|dynamic| {
        let (words, _) = dynamic.bytes.as_chunks();
        let mut tags = words.iter().step_by(2);
        !tags.any(|&tag| i64::from_ne_bytes(tag) == DT_NEEDED)
    })
}
