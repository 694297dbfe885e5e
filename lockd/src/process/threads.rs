//! The threads of a process, as `/proc` shows them.

use std::fs;

use ::procfs::process::Process;
use lockd_common::sources::futex::{Call, Futex};

use super::memory;
use crate::model::Task;
use crate::model::text;

/// Each with its id in lockd's namespace.
pub fn all(pid: u32) -> Vec<(u32, Task)> {
    let tasks = Process::new(pid as i32)
        .and_then(|process| process.tasks())
        .into_iter()
        .flatten()
        .flatten();
    let described = tasks.filter_map(|task| {
        let status = task.status().ok()?;
        let tid = status
            .nspid
            .and_then(|ids| ids.last().copied())
            .unwrap_or(task.tid) as u32;
        Some((
            task.tid as u32,
            Task {
                name: text::clean(status.name.as_bytes()),
                tid,
            },
        ))
    });
    described.collect()
}

/// A thread that is in a `futex` call now.
pub struct Sleeper {
    /// `None` for a wait that is certain to be idle.
    pub futex: Option<Futex>,
    /// As far as they are shown.
    pub registers: [u64; 4],
    pub stack: Vec<u8>,
}

/// `tid` is in lockd's namespace.
pub fn sleeper(pid: u32, tid: u32) -> Option<Sleeper> {
    let look = move |memory: &memory::Memory| {
        let line = fs::read_to_string(format!("/proc/{pid}/task/{tid}/syscall")).ok()?;
        let (call, instruction) = parse_call(&line)?;
        Some(Sleeper {
            futex: call.futex(|address| memory.word(address)),
            registers: [instruction, call.stack, 0, 0],
            stack: memory.stack(call.stack),
        })
    };
    memory::with(pid, look).ok()?
}

/// A `futex` call, and the address of the instruction after it.
pub fn parse_call(line: &str) -> Option<(Call, u64)> {
    let words = line
        .strip_prefix(&format!("{} ", libc::SYS_futex))?
        .split_whitespace();
    let words: Option<Vec<u64>> = words
        .map(|word| u64::from_str_radix(word.strip_prefix("0x")?, 16).ok())
        .collect();
    let [address, operation, value, timeout, _, _, stack, instruction] = words?[..] else {
        return None;
    };
    let call = Call {
        address,
        operation: operation as u32,
        value: value as u32,
        timed: timeout != 0,
        stack,
    };
    Some((call, instruction))
}
