//! Refuses unwinding rules that could run for ever.
//!
//! A rule may be a DWARF expression, which can jump, and framehop sets no bound on its steps.
//! Compilers emit no loops there, so a file that has one is walked by its frame pointers.

use std::ops::Range;

use gimli::{
    BaseAddresses, CallFrameInstruction, CallFrameInstructionIter, CieOrFde, DW_OP_bra, DW_OP_skip,
    EhFrame, EhFrameHdr, EndianSlice, FrameDescriptionEntry, NativeEndian, UnwindSection,
};

use crate::process::sections::Section;

type Bytes<'a> = EndianSlice<'a, NativeEndian>;

/// The code that each entry covers, if every rule that a lookup can reach is certain to end.
pub fn validate(frames: &Section, index: Option<&Section>) -> Option<Vec<Range<u64>>> {
    let mut validator = Validator {
        frames: EhFrame::new(&frames.bytes, NativeEndian),
        bases: BaseAddresses::default()
            .set_eh_frame(frames.addresses.start)
            .set_eh_frame_hdr(index.map_or(0, |index| index.addresses.start)),
        budget: 2 * frames.bytes.len(),
        covered: Vec::new(),
    };
    let (frames, bases) = (validator.frames, validator.bases.clone());
    if let Some(index) = index {
        // It can point anywhere, even into the middle of another entry.
        let index = EhFrameHdr::new(&index.bytes, NativeEndian);
        let index = index.parse(&bases, 8).ok()?;
        let (table, start) = (index.table()?, index.eh_frame_ptr().pointer());
        let mut rows = table.iter(&bases);
        while let Some((_, pointer)) = rows.next().ok()? {
            let offset = pointer.pointer().checked_sub(start)? as usize;
            let entry = frames.fde_from_offset(&bases, offset.into(), EhFrame::cie_from_offset);
            validator.entry(&entry.ok()?)?;
        }
    } else {
        let mut entries = frames.entries(&bases);
        while let Some(entry) = entries.next().ok()? {
            if let CieOrFde::Fde(entry) = entry {
                validator.entry(&entry.parse(EhFrame::cie_from_offset).ok()?)?;
            }
        }
    }
    Some(validator.covered)
}

struct Validator<'a> {
    frames: EhFrame<Bytes<'a>>,
    bases: BaseAddresses,
    /// Steps left. Entries can share their bytes, which would make the work quadratic.
    budget: usize,
    covered: Vec<Range<u64>>,
}

impl<'a> Validator<'a> {
    fn entry(&mut self, entry: &FrameDescriptionEntry<Bytes<'a>>) -> Option<()> {
        let (frames, bases) = (self.frames, self.bases.clone());
        self.budget = self.budget.checked_sub(1)?;
        self.covered
            .push(entry.initial_address()..entry.end_address());
        self.instructions(entry.cie().instructions(&frames, &bases))?;
        self.instructions(entry.instructions(&frames, &bases))
    }

    fn instructions(&mut self, mut all: CallFrameInstructionIter<'_, Bytes<'a>>) -> Option<()> {
        use CallFrameInstruction::{DefCfaExpression, Expression, ValExpression};
        // The unwinder, too, stops at an instruction that it cannot read.
        while let Ok(Some(instruction)) = all.next() {
            self.budget = self.budget.checked_sub(1)?;
            if let DefCfaExpression { expression }
            | Expression { expression, .. }
            | ValExpression { expression, .. } = instruction
            {
                let code = expression.get(&self.frames).ok()?.0.slice();
                self.budget = self.budget.checked_sub(code.len())?;
                // At every byte, since a jump forward can land inside an operand.
                if code.array_windows().any(jumps_back) {
                    return None;
                }
            }
        }
        Some(())
    }
}

fn jumps_back(&[operation, distance @ ..]: &[u8; 3]) -> bool {
    [DW_OP_skip.0, DW_OP_bra.0].contains(&operation) && i16::from_ne_bytes(distance) < 0
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::fs;

    use crate::process::file::File;
    use crate::process::sections::Sections;

    /// The C library is among them, and has expressions for its PLT and its signal frames.
    #[test]
    fn the_files_of_a_real_process_pass() {
        let maps = fs::read_to_string("/proc/self/maps").unwrap();
        let code = maps.lines().filter(|line| line.contains(" r-xp "));
        let paths: BTreeSet<_> = code
            .filter_map(|line| line.get(line.find('/')?..))
            .collect();
        assert!(!paths.is_empty());
        for path in paths {
            let file = File::open(path).unwrap();
            let mut sections = Sections::of(&file, u64::MAX);
            let frames = sections.read(".eh_frame").unwrap();
            for index in [sections.read(".eh_frame_hdr"), None] {
                assert!(super::validate(&frames, index.as_ref()).is_some(), "{path}");
            }
        }
    }
}
