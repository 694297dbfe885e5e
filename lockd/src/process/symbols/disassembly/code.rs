//! Decodes a file's instructions, up to a budget.

use iced_x86::{Decoder, DecoderOptions, FlowControl, Instruction};

use crate::process::symbols::binary::Binary;

const MAX_INSTRUCTION_BYTES: usize = 15;
/// With a prefix, a register prefix, an index and a 32-bit displacement.
const MAX_CALL_BYTES: u64 = 9;
const WINDOW_BYTES: usize = 512;

/// All addresses are link-time addresses.
pub struct Code<'a> {
    binary: &'a Binary,
    /// The bytes that were read last, and their address.
    window: Vec<u8>,
    start: u64,
    /// How many more instructions may be decoded.
    pub budget: usize,
}

impl<'a> Code<'a> {
    pub fn new(binary: &'a Binary, budget: usize) -> Self {
        Self {
            binary,
            window: Vec::new(),
            start: 0,
            budget,
        }
    }

    /// `None` outside the code, for bytes that are no instruction, and once the budget is spent.
    pub fn decode(&mut self, address: u64) -> Option<Instruction> {
        self.budget = self.budget.checked_sub(1)?;
        let held = self.window.len().checked_sub(MAX_INSTRUCTION_BYTES);
        if held.is_none_or(|held| address.wrapping_sub(self.start) > held as u64) {
            self.window = read(self.binary, address)?;
            self.start = address;
        }
        let bytes = &self.window[address.wrapping_sub(self.start) as usize..];
        Some(Decoder::with_ip(64, bytes, address, DecoderOptions::NONE).decode())
            .filter(|instruction| !instruction.is_invalid())
    }

    /// Whether a call ends at `address`.
    pub fn follows_call(&mut self, address: u64) -> bool {
        let is_call = |instruction: Instruction| {
            instruction.next_ip() == address
                && (instruction.is_call_near()
                    || instruction.flow_control() == FlowControl::IndirectCall)
        };
        (2..=MAX_CALL_BYTES)
            .filter_map(|length| self.decode(address.checked_sub(length)?))
            .any(is_call)
    }
}

fn read(binary: &Binary, address: u64) -> Option<Vec<u8>> {
    let offset = binary.elf.code_offset(address)?;
    let mut bytes = vec![0; WINDOW_BYTES];
    let length = binary.file.read_at(&mut bytes, offset).ok()?;
    bytes.truncate(length);
    Some(bytes)
}
