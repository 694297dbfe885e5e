//! What instructions do to `rsp` and `rbp`, in terms of the values that the two had at the start.

use iced_x86::{Instruction, InstructionInfoFactory, Mnemonic, OpAccess, OpKind, Register};

/// A register's value at the start, plus an offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Address {
    Sp(i64),
    Bp(i64),
}

impl Address {
    pub fn plus(self, bytes: i64) -> Self {
        match self {
            Self::Sp(offset) => Self::Sp(offset.wrapping_add(bytes)),
            Self::Bp(offset) => Self::Bp(offset.wrapping_add(bytes)),
        }
    }

    /// `None` if the two count from different registers.
    pub fn above(self, other: Self) -> Option<i64> {
        match (self, other) {
            (Self::Sp(this), Self::Sp(other)) | (Self::Bp(this), Self::Bp(other)) => {
                Some(this.wrapping_sub(other))
            }
            _ => None,
        }
    }
}

/// What `rbp` holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value {
    Address(Address),
    /// The word that was at this address at the start.
    WordAt(Address),
    Zero,
    Unknown,
}

impl Value {
    pub const UNCHANGED: Self = Self::Address(Address::Bp(0));

    pub fn address(self) -> Option<Address> {
        match self {
            Self::Address(address) => Some(address),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct State {
    /// `None` after a change by an amount that only the running program knows.
    pub sp: Option<Address>,
    pub bp: Value,
    /// Where `rbp` was first stored, and what it held then.
    pub saved: Option<(Address, Value)>,
}

impl State {
    pub const START: Self = Self {
        sp: Some(Address::Sp(0)),
        bp: Value::UNCHANGED,
        saved: None,
    };

    /// Not for a call or a return.
    pub fn execute(&mut self, instruction: &Instruction, factory: &mut InstructionInfoFactory) {
        use Register::{EBP, RBP, RSP};
        let target = instruction.op0_register();
        let source = instruction.op1_register();
        let loads = instruction.op1_kind() == OpKind::Memory;
        let stores = instruction.op0_kind() == OpKind::Memory;
        let constant = instruction.try_immediate(1).ok().map(u64::cast_signed);
        match (instruction.mnemonic(), target, source, constant) {
            (Mnemonic::Push, RBP, ..) => {
                self.move_sp(-8);
                self.save_bp(self.sp);
            }
            (Mnemonic::Pop, RBP, ..) => self.pop_bp(),
            (Mnemonic::Leave, ..) => {
                self.sp = self.bp.address();
                self.pop_bp();
            }
            (Mnemonic::Add, RSP, _, Some(bytes)) => self.move_sp(bytes),
            (Mnemonic::Sub, RSP, _, Some(bytes)) => self.move_sp(bytes.wrapping_neg()),
            (Mnemonic::Lea, RSP, ..) => self.sp = self.operand(instruction),
            (Mnemonic::Lea, RBP, ..) => self.point_bp(self.operand(instruction)),
            (Mnemonic::Mov, RSP, RBP, _) => self.sp = self.bp.address(),
            (Mnemonic::Mov, RBP, RSP, _) => self.point_bp(self.sp),
            (Mnemonic::Mov, RBP, ..) if loads => self.load_bp(self.operand(instruction)),
            (Mnemonic::Mov, _, RBP, _) if stores => self.save_bp(self.operand(instruction)),
            (Mnemonic::Xor, RBP, RBP, _) | (Mnemonic::Xor, EBP, EBP, _) => self.bp = Value::Zero,
            _ => self.execute_other(instruction, factory),
        }
    }

    fn execute_other(&mut self, instruction: &Instruction, factory: &mut InstructionInfoFactory) {
        let pushed_or_popped = instruction.stack_pointer_increment();
        self.move_sp(pushed_or_popped.into());
        for used in factory.info(instruction).used_registers() {
            match (used.register().full_register(), used.access()) {
                (_, OpAccess::Read | OpAccess::CondRead) => {}
                (Register::RSP, _) if pushed_or_popped == 0 => self.sp = None,
                (Register::RBP, _) => self.bp = Value::Unknown,
                _ => {}
            }
        }
    }

    fn operand(&self, instruction: &Instruction) -> Option<Address> {
        let base = match (instruction.memory_base(), instruction.memory_index()) {
            (Register::RSP, Register::None) => self.sp,
            (Register::RBP, Register::None) => self.bp.address(),
            _ => None,
        };
        Some(base?.plus(instruction.memory_displacement64().cast_signed()))
    }

    fn move_sp(&mut self, bytes: i64) {
        self.sp = self.sp.map(|sp| sp.plus(bytes));
    }

    fn point_bp(&mut self, at: Option<Address>) {
        self.bp = at.map_or(Value::Unknown, Value::Address);
    }

    fn save_bp(&mut self, at: Option<Address>) {
        self.saved = self.saved.or(at.map(|at| (at, self.bp)));
    }

    fn load_bp(&mut self, from: Option<Address>) {
        self.bp = match self.saved.take_if(|(at, _)| Some(*at) == from) {
            Some((_, value)) => value,
            None => from.map_or(Value::Unknown, Value::WordAt),
        };
    }

    fn pop_bp(&mut self) {
        self.load_bp(self.sp);
        self.move_sp(8);
    }
}
