//! Classifies the few x86-64 instructions that check a call's result and return.

use yaxpeax_arch::LengthedInstruction;
use yaxpeax_x86::long_mode::{InstDecoder, Instruction, Opcode, Operand, RegSpec};

pub const RSP: u8 = 4;
pub const RBP: u8 = 5;

/// What an instruction means for the way to `ret`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Return,
    Leave,
    Push(u8),
    Pop(u8),
    /// Adds to `rsp`.
    MoveStack(isize),
    /// Copies `rsp` to `rbp`.
    SetFrame,
    Call(isize),
    Jump(isize),
    /// Jumps if the zero flag has this value.
    Branch(bool, isize),
    /// May write to a register, and may set the zero flag. The flag's value is the one that it has
    /// when all is well: the call returned zero, and the stack's canary is whole.
    Compute(Option<u8>, Option<bool>),
    /// Brings in a value that is not the call's result, so no later flag is known.
    Foreign(Option<u8>),
}

/// The effect and the length of the first instruction, if it is one of the few.
pub fn decode(code: &[u8]) -> Option<(Effect, usize)> {
    match code {
        // endbr64
        [0xf3, 0x0f, 0x1e, 0xfa, ..] => return Some((Effect::Compute(None, None), 4)),
        // mov rbp, rsp
        [0x48, 0x89, 0xe5, ..] => return Some((Effect::SetFrame, 3)),
        _ if !is_accepted(code) => return None,
        _ => {}
    }
    let instruction = InstDecoder::minimal().decode_slice(code).ok()?;
    let effect = match effect_of(&instruction)? {
        Effect::Compute(target, _) if reads_foreign_memory(&instruction) => Effect::Foreign(target),
        effect => effect,
    };
    Some((effect, instruction.len().to_const() as usize))
}

/// Whether the code starts with an accepted opcode, after no prefixes but `fs` and REX.
///
/// This list decides which functions count as wrappers, so a change to it renames locks. It also
/// keeps vector and x87 instructions, with their `unreachable!` arms, out of the decoder.
fn is_accepted(code: &[u8]) -> bool {
    let code = code.strip_prefix(&[0x64]).unwrap_or(code);
    let code = match code {
        // REX turns these into xchg and movabs.
        [0x40..=0x4f, 0x90, ..] | [0x48..=0x4f, 0xb8..=0xbf, ..] => return false,
        [0x40..=0x4f, rest @ ..] => rest,
        _ => code,
    };
    matches!(
        code,
        // push, pop, ret, leave
        [0x50..=0x5f | 0xc3 | 0xc9, ..]
            // call, jmp, je, jne
            | [0xe8 | 0xe9 | 0xeb | 0x74 | 0x75, ..]
            | [0x0f, 0x84 | 0x85, ..]
            // test, cmp
            | [0x84 | 0x85 | 0xa8 | 0xa9 | 0xf7 | 0x39 | 0x3b | 0x3d, ..]
            // sub, xor, and arithmetic with an immediate
            | [0x29 | 0x2b | 0x31 | 0x33 | 0x80 | 0x81 | 0x83, ..]
            // mov, lea, nop
            | [0x88 | 0x89 | 0x8b | 0xb8..=0xbf | 0xc6 | 0xc7 | 0x8d | 0x90, ..]
            // nop, sete, setne, movzx
            | [0x0f, 0x1f | 0x94 | 0x95 | 0xb6, ..]
    )
}

fn effect_of(instruction: &Instruction) -> Option<Effect> {
    use Effect::*;
    use Opcode::*;
    let (first, second) = (instruction.operand(0), instruction.operand(1));
    let target = register(&first).map(|register| register.num());
    let is_64_bit = |operand| register(operand).is_some_and(|register| register.width() == 8);
    let is_rsp = register(&first) == Some(RegSpec::rsp());
    let is_eax = register(&first) == Some(RegSpec::eax());
    Some(match (instruction.opcode(), immediate(&second)) {
        (RETURN, _) => Return,
        (LEAVE, _) => Leave,
        (PUSH, _) => Push(target?),
        (POP, _) => Pop(target?),
        (CALL, _) => Call(immediate(&first)?),
        (JMP, _) => Jump(immediate(&first)?),
        (JZ, _) => Branch(true, immediate(&first)?),
        (JNZ, _) => Branch(false, immediate(&first)?),
        (NOP, _) => Compute(None, None),
        (ADD, Some(value)) if is_rsp => MoveStack(value),
        (SUB, Some(value)) if is_rsp => MoveStack(-value),
        (SUB | XOR, None) | (AND, Some(_)) => Compute(target, Some(true)),
        (TEST, _) => Compute(None, Some(true)),
        (CMP, Some(value)) => Compute(None, Some(value == 0)),
        // Two values are expected to be equal only if they look like canaries. Others end loops.
        (CMP, None) if is_64_bit(&first) && second.is_memory() => Compute(None, Some(true)),
        (CMP, None) if first.is_memory() && is_64_bit(&second) => Compute(None, Some(true)),
        (MOV, Some(value)) if is_eax && value != 0 => Foreign(target),
        (MOV | MOVZX | LEA | SETZ | SETNZ, _) => Compute(target, None),
        _ => return None,
    })
}

/// Whether it uses memory that is neither the stack nor the canary, which is read through `fs`.
/// A `mov` to memory and a `lea` read none.
fn reads_foreign_memory(instruction: &Instruction) -> bool {
    let is_foreign = |index| match instruction.operand(index) {
        Operand::MemDeref { base }
        | Operand::Disp { base, .. }
        | Operand::MemBaseIndexScale { base, .. }
        | Operand::MemBaseIndexScaleDisp { base, .. } => {
            base != RegSpec::rsp() && base != RegSpec::rbp()
        }
        operand => operand.is_memory(),
    };
    match instruction.opcode() {
        _ if instruction.prefixes.fs() => false,
        Opcode::LEA => false,
        Opcode::MOV => is_foreign(1),
        _ => is_foreign(0) || is_foreign(1),
    }
}

fn register(operand: &Operand) -> Option<RegSpec> {
    match *operand {
        Operand::Register { reg } => Some(reg),
        _ => None,
    }
}

fn immediate(operand: &Operand) -> Option<isize> {
    match *operand {
        Operand::ImmediateI8 { imm } => Some(imm.into()),
        Operand::ImmediateI32 { imm } => Some(imm as isize),
        Operand::ImmediateI64 { imm } => Some(imm as isize),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::Effect::*;
    use super::*;

    #[test]
    fn whole_instructions_decode_and_cut_ones_do_not() {
        let cases: [(&[u8], Effect); 10] = [
            (b"\x0f\xb6\x40\x08", Foreign(Some(0))),
            (b"\x41\x5d", Pop(13)),
            (b"\x48\x83\xc4\x18", MoveStack(24)),
            (b"\x48\x89\xdc", Compute(Some(RSP), None)),
            (b"\x83\x7d\xfc\x00", Compute(None, Some(true))),
            (b"\x83\xf8\x6e", Compute(None, Some(false))),
            (
                b"\x64\x48\x2b\x04\x25\x28\0\0\0",
                Compute(Some(0), Some(true)),
            ),
            (b"\xc7\x05\x10\0\0\0\x01\0\0\0", Compute(None, None)),
            (b"\x48\x8b\x44\x24\x08", Compute(Some(0), None)),
            (b"\x0f\x85\xfe\xff\xff\xff", Branch(false, -2)),
        ];
        for (code, effect) in cases {
            assert_eq!(decode(code), Some((effect, code.len())), "{code:x?}");
            assert_eq!(decode(&code[..code.len() - 1]), None, "{code:x?}");
        }
    }

    #[test]
    fn indirect_jumps_loops_and_work_are_refused() {
        let cases: [&[u8]; 5] = [
            b"\xff\xd0",
            b"\xff\x25\0\0\0\0",
            b"\x48\x39\xeb",
            b"\xf0\x0f\xb1\x17",
            b"\x83\x45\xfc\x01",
        ];
        for code in cases {
            assert_eq!(decode(code), None, "{code:x?}");
        }
    }
}
