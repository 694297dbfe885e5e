//! Unwinds x86-64 frames that no unwind table covers, by reading their machine code. musl has neither
//! tables nor frame pointers. It also works out a frame pointer that `/proc` does not show.

mod code;
mod files;
mod flow;
mod rule;
mod state;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

use framehop::{FrameAddress, UnwindRegsNative};

use self::code::Code;
pub use self::files::Files;
use self::files::{FileKey, Mapped};
use self::rule::{Rule, Saved};
use self::state::{Address, Value};

/// How many instructions may be decoded for one address, and for one stack. Most frames take dozens.
const ADDRESS_BUDGET: usize = 16 << 10;
const STACK_BUDGET: usize = 64 << 10;
const MAX_CACHED: usize = 8192;

/// What is known of the addresses that were met lately, by file and link-time address.
#[derive(Default)]
pub struct Cache {
    /// A return address has a rule of its own.
    rules: HashMap<(FileKey, u64, bool), Rule>,
    calls: HashMap<(FileKey, u64), bool>,
    /// The instructions that were decoded for the current stack.
    spent: usize,
}

impl Cache {
    pub fn begin_stack(&mut self) {
        self.spent = 0;
    }

    /// Unknown if it is not in the cache, and the stack's budget is spent.
    fn rule(&mut self, file: &Mapped, frame: FrameAddress) -> Rule {
        let (ip, after_call) = (
            frame.address().wrapping_sub(file.bias),
            frame.is_return_address(),
        );
        let key = (file.key(), ip, after_call);
        if self.spent >= STACK_BUDGET {
            return self.rules.get(&key).copied().unwrap_or(Rule::UNKNOWN);
        }
        cached(&mut self.rules, key, || {
            let mut code = Code::new(&file.binary, ADDRESS_BUDGET);
            let rule = rule::derive(&mut code, ip, after_call);
            self.spent += ADDRESS_BUDGET - code.budget;
            rule
        })
    }

    fn follows_call(&mut self, file: &Mapped, address: u64) -> bool {
        let address = address.wrapping_sub(file.bias);
        cached(&mut self.calls, (file.key(), address), || {
            Code::new(&file.binary, ADDRESS_BUDGET).follows_call(address)
        })
    }
}

fn cached<K: Eq + std::hash::Hash, V: Copy>(
    cache: &mut HashMap<K, V>,
    key: K,
    compute: impl FnOnce() -> V,
) -> V {
    if cache.len() >= MAX_CACHED {
        cache.clear();
    }
    *cache.entry(key).or_insert_with(compute)
}

pub enum Step {
    /// Its return address. The registers are now the caller's.
    Caller(u64),
    End,
    /// The frame is for the tables, or in generated code for the frame pointer.
    Declined,
}

/// What a word on the stack points to.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Target {
    AfterCall,
    /// Code that follows no call, as a signal's or a goroutine's return address does.
    OtherCode,
    /// Generated code, a library that was opened lately, or no code at all.
    NoFile,
}

struct Caller {
    ip: u64,
    sp: u64,
    bp: u64,
    target: Target,
}

/// Unwinds `frame` if no table covers it. `read` gives a word of the stack, and `find` the file that
/// is mapped at an address.
pub fn step(
    cache: &mut Cache,
    frame: FrameAddress,
    registers: &mut UnwindRegsNative,
    read: impl Fn(u64) -> Option<u64>,
    mut find: impl FnMut(u64) -> Option<Mapped>,
) -> Step {
    let rule = match find(frame.address_for_lookup()) {
        Some(file) if !file.has_table(frame.address_for_lookup()) => cache.rule(&file, frame),
        _ => return Step::Declined,
    };
    let sp = registers.sp();
    let bp = registers.bp();
    let resolve = |address| match address {
        Address::Sp(offset) => sp.checked_add_signed(offset),
        Address::Bp(offset) => bp.checked_add_signed(offset),
    };
    let mut apply = |saved: Saved| {
        let slot = resolve(saved.return_address)?;
        let ip = read(slot).filter(|&ip| ip != 0)?;
        let bp = match saved.bp {
            Value::Address(address) => resolve(address),
            Value::WordAt(address) => resolve(address).and_then(&read),
            Value::Zero | Value::Unknown => None,
        };
        let target = match find(ip - 1) {
            Some(file) if cache.follows_call(&file, ip) => Target::AfterCall,
            Some(_) => Target::OtherCode,
            None => Target::NoFile,
        };
        Some(Caller {
            ip,
            sp: slot.checked_add(8)?,
            bp: bp.unwrap_or(0),
            target,
        })
    };
    in_file(rule, &mut apply).map_or(Step::End, |caller| {
        *registers = UnwindRegsNative::new(caller.ip, caller.sp, caller.bp);
        Step::Caller(caller.ip)
    })
}

/// Tries the rule, and then the frame pointer.
fn in_file(rule: Rule, apply: &mut impl FnMut(Saved) -> Option<Caller>) -> Option<Caller> {
    const FRAME_POINTER: Saved = Saved {
        return_address: Address::Bp(8),
        bp: Value::WordAt(Address::Bp(0)),
    };
    let follows_call = |caller: &Caller| caller.target == Target::AfterCall;
    let by_rule = match rule {
        Rule::Outermost => return None,
        Rule::Returns(saved) => apply(saved),
        Rule::Likely(guesses) => guesses
            .into_iter()
            .flatten()
            .filter_map(&mut *apply)
            .find(|caller| follows_call(caller) && caller.sp.is_multiple_of(16)),
    };
    if by_rule.as_ref().is_some_and(follows_call) {
        return by_rule;
    }
    // Where `rbp` is an ordinary register, the word above what it points to is seldom code.
    let by_pointer = apply(FRAME_POINTER).filter(|caller| caller.target != Target::NoFile);
    by_rule.or(by_pointer)
}
