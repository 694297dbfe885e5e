//! Derives, from the code around an address, the rule that an unwind table would give.

use iced_x86::{FlowControl, Mnemonic};

use super::code::Code;
use super::flow::{Flow, Path, is_call};
use super::state::{Address, State, Value};

/// How far before an address its function's entry is looked for.
const MAX_ENTRY_DISTANCE: u64 = 4096;

/// Where the caller's registers are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Saved {
    pub return_address: Address,
    pub bp: Value,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// From a path to a return.
    Returns(Saved),
    /// From a likely entry, and from a jump that may be a tail call. The stack must bear one out.
    Likely([Option<Saved>; 2]),
    /// The first frame of a thread.
    Outermost,
}

impl Rule {
    pub const UNKNOWN: Self = Self::Likely([None; 2]);
}

/// `after_call` says that `ip` is a return address.
pub fn derive(code: &mut Code, ip: u64, after_call: bool) -> Rule {
    let by_exit = match from_exit(code, ip, after_call) {
        Ok(saved) => return Rule::Returns(saved),
        Err(likely) => likely,
    };
    // For a function that never returns: the nearest entry from which a path builds a frame.
    for entry in possible_entries(code, ip).into_iter().rev() {
        let Some(state) = state_at(code, entry, ip, after_call) else {
            continue;
        };
        if is_outermost(&state) {
            return Rule::Outermost;
        }
        if let by_entry @ Some(_) = saved_by_prologue(&state, after_call) {
            return Rule::Likely([by_entry, by_exit]);
        }
    }
    Rule::Likely([None, by_exit])
}

/// Goes forward to where the function leaves, through its tail calls. Without a certain exit, the
/// error is the best of the doubtful ones.
fn from_exit(code: &mut Code, ip: u64, after_call: bool) -> Result<Saved, Option<Saved>> {
    let mut flow = Flow::new(Path {
        called_at: after_call.then_some(Address::Sp(0)),
        ..Path::at(ip)
    });
    let mut likely: Option<Saved> = None;
    while let Some((path, instruction)) = flow.next(code) {
        flow.follow(path, &instruction);
        let returns = match instruction.flow_control() {
            FlowControl::Return => true,
            // Through the GOT it is a tail call. Any other may be a `switch`.
            FlowControl::IndirectBranch => instruction.is_ip_rel_memory_operand(),
            _ => continue,
        };
        let Some(sp) = path.state.sp.filter(|sp| !matches!(sp, Address::Sp(..0))) else {
            continue;
        };
        let saved = Saved {
            return_address: sp,
            bp: path.state.bp,
        };
        // A function that calls has a frame to release. A path that releases none has probably run
        // past a call that never returns, and through the whole of the next function.
        let released = path.called_at.and_then(|call| sp.above(call));
        if returns && released.is_none_or(|bytes| bytes > 0) {
            return Ok(saved);
        }
        if likely.is_none_or(|best| sp.above(best.return_address) > Some(0)) {
            likely = Some(saved);
        }
    }
    Err(likely)
}

/// The ABI marks the outermost frame with a zero in `rbp`, and that frame sets up its own stack.
fn is_outermost(state: &State) -> bool {
    state.bp == Value::Zero && state.saved.is_none() && !matches!(state.sp, Some(Address::Sp(..=0)))
}

/// The instructions up to `ip` that follow padding or the possible end of a function. Decoding that
/// starts inside an instruction falls into step within a few more.
fn possible_entries(code: &mut Code, ip: u64) -> Vec<u64> {
    let mut entries = Vec::new();
    let mut address = ip.saturating_sub(MAX_ENTRY_DISTANCE);
    let mut after_end = true;
    while address < ip {
        let Some(instruction) = code.decode(address) else {
            address += 1;
            after_end = true;
            continue;
        };
        let pads = matches!(instruction.mnemonic(), Mnemonic::Nop | Mnemonic::Int3);
        if after_end && !pads {
            entries.push(address);
        }
        let goes_on = matches!(
            instruction.flow_control(),
            FlowControl::Next | FlowControl::ConditionalBranch
        );
        after_end = pads || !goes_on || instruction.mnemonic() == Mnemonic::Hlt;
        address = address.saturating_add(instruction.len() as u64);
    }
    entries
}

fn state_at(code: &mut Code, entry: u64, ip: u64, after_call: bool) -> Option<State> {
    let mut flow = Flow::new(Path::at(entry));
    while let Some((path, instruction)) = flow.next(code) {
        let calls = is_call(&instruction);
        let arrived = if after_call {
            calls && instruction.next_ip() == ip
        } else {
            path.ip == ip
        };
        if arrived {
            return Some(path.state);
        }
        // From inside a function, a path soon uses a frame that it has not built.
        let began_inside = match path.state.sp {
            Some(Address::Sp(0)) => calls,
            Some(Address::Sp(1..)) => path.state.bp != Value::Zero,
            _ => false,
        };
        if !began_inside {
            flow.follow(path, &instruction);
        }
    }
    None
}

/// Turns a state that counts from the function's entry into a rule that counts from its end.
fn saved_by_prologue(state: &State, after_call: bool) -> Option<Saved> {
    let return_address = match (state.sp, state.bp) {
        // The stack is aligned to 16 bytes at a call.
        (Some(Address::Sp(sp @ ..0)), _) if !after_call || sp % 16 == -8 => {
            Address::Sp(sp.wrapping_neg())
        }
        (None, Value::Address(Address::Sp(bp @ ..0))) => Address::Bp(bp.wrapping_neg()),
        _ => return None,
    };
    let bp = match (state.saved, state.bp) {
        (Some((Address::Sp(at), Value::UNCHANGED)), _) => Value::WordAt(return_address.plus(at)),
        (_, Value::UNCHANGED) => Value::UNCHANGED,
        _ => return None,
    };
    Some(Saved { return_address, bp })
}
