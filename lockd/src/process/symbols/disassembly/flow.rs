//! Follows every branch from one instruction on.
//!
//! A call may never return, and then the bytes after it belong to something else. So the paths that
//! pass the fewest calls come first.

use std::collections::{HashSet, VecDeque};

use iced_x86::{FlowControl, Instruction, InstructionInfoFactory, Mnemonic};

use super::code::Code;
use super::state::{Address, State};

/// The end of a path, before the instruction at `ip`.
#[derive(Clone, Copy)]
pub struct Path {
    pub ip: u64,
    pub state: State,
    /// The highest `rsp` at any call on the way.
    pub called_at: Option<Address>,
}

impl Path {
    pub fn at(ip: u64) -> Self {
        Self {
            ip,
            state: State::START,
            called_at: None,
        }
    }
}

pub struct Flow {
    paths: VecDeque<Path>,
    /// Those that have passed one call more.
    later: VecDeque<Path>,
    seen: HashSet<(u64, Option<Address>)>,
    factory: InstructionInfoFactory,
}

impl Flow {
    pub fn new(start: Path) -> Self {
        Self {
            paths: [start].into(),
            later: VecDeque::new(),
            seen: HashSet::new(),
            factory: InstructionInfoFactory::new(),
        }
    }

    /// A path ends here unless it is passed to [`Self::follow`].
    pub fn next(&mut self, code: &mut Code) -> Option<(Path, Instruction)> {
        loop {
            if self.paths.is_empty() {
                std::mem::swap(&mut self.paths, &mut self.later);
            }
            let path = self.paths.pop_front()?;
            if self.seen.insert((path.ip, path.state.sp))
                && let Some(instruction) = code.decode(path.ip)
            {
                return Some((path, instruction));
            }
        }
    }

    pub fn follow(&mut self, mut path: Path, instruction: &Instruction) {
        path.ip = instruction.next_ip();
        let taken = Path {
            ip: instruction.near_branch_target(),
            ..path
        };
        match instruction.flow_control() {
            _ if instruction.mnemonic() == Mnemonic::Hlt => {}
            _ if is_call(instruction) => {
                let above = |(sp, highest): (Address, Address)| sp.above(highest);
                let rise = path.state.sp.zip(path.called_at).and_then(above);
                if rise.is_none_or(|rise| rise > 0) {
                    path.called_at = path.state.sp.or(path.called_at);
                }
                self.later.push_back(path);
            }
            // What remains of `Call` is the system call.
            FlowControl::Next | FlowControl::Call => {
                path.state.execute(instruction, &mut self.factory);
                self.paths.push_back(path);
            }
            FlowControl::ConditionalBranch => self.paths.extend([path, taken]),
            FlowControl::UnconditionalBranch => self.paths.push_back(taken),
            _ => {}
        }
    }
}

pub fn is_call(instruction: &Instruction) -> bool {
    instruction.mnemonic() == Mnemonic::Call
}
