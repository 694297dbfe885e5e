//! Tells the kernel programs what each sleeping call chain is.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;
use lockd_common::sources::rules::{self as kernel, BY_FILE, IDLE, MANY, NO_RULE, PROBES};

use crate::bpf::{Object, Table};
use crate::model::rules::{self, FILE, Origin, Rule, RuledLock};
use crate::model::{Trace, steps};
use crate::sources::context::Context;
use crate::sources::source::RawStack;

/// A verdict's flags take so many bits.
const FLAG_BITS: u32 = 3;

/// What is in the kernel's map, for the survey to look up as the kernel programs do.
#[derive(Clone, Default)]
pub struct Written(Arc<Mutex<HashMap<u64, u64>>>);

impl Written {
    fn all(&self) -> MutexGuard<'_, HashMap<u64, u64>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn get(&self, key: u64) -> Option<u64> {
        self.all().get(&key).copied()
    }
}

pub struct Verdicts {
    map: Table<u64, u64>,
    pub written: Written,
    /// Every lock that a rule has named, and whether that is a database's. A reload keeps their numbers.
    locks: Vec<(RuledLock, bool)>,
}

impl Verdicts {
    pub fn take(object: &mut Object) -> Result<Self> {
        Ok(Self {
            map: Table::take(object, "VERDICTS")?,
            written: Written::default(),
            locks: Vec::new(),
        })
    }

    pub fn of(&mut self, rule: &Rule) -> u64 {
        let Some(lock) = &rule.lock else {
            return IDLE;
        };
        let known = self.locks.iter().position(|(known, _)| known == lock);
        let index = known.unwrap_or_else(|| {
            self.locks
                .push((lock.clone(), rule.origin == Origin::Database));
            self.locks.len() - 1
        });
        let flags = if lock.name.contains(FILE) {
            BY_FILE
        } else {
            MANY * u64::from(lock.is_many)
        };
        (index as u64 + 1) << FLAG_BITS | flags
    }

    pub fn lock(&self, verdict: u64) -> Option<(&RuledLock, bool)> {
        let (lock, is_databases) = self
            .locks
            .get((verdict >> FLAG_BITS).checked_sub(1)? as usize)?;
        Some((lock, *is_databases))
    }

    /// Sees to it that the kernel programs have the verdict on a stack. Returns that if it is new.
    pub fn judge(
        &mut self,
        cx: &mut Context,
        (family, rules): (u64, &[Rule]),
        stack: RawStack,
        thread_pointer: u64,
        trace: &Trace,
    ) -> Option<u64> {
        let [instruction, sp, ..] = stack.registers;
        let site = kernel::site(family, instruction, thread_pointer.wrapping_sub(sp));
        let chain = |offsets| {
            kernel::chain(site, offsets, |offset| {
                stack.word(sp.wrapping_add(offset)).unwrap_or(0)
            })
        };
        if self
            .written
            .get(site)
            .and_then(|offsets| self.written.get(chain(offsets)))
            .is_some()
        {
            return None;
        }
        if self.written.all().len() + 2 > self.map.capacity() {
            self.written.all().clear();
            self.map.retain(|_| false);
        }
        let found = rules::find(rules, &steps::of(trace));
        let verdict = found.map_or(NO_RULE, |(rule, _)| self.of(rule));
        let offsets = self
            .written
            .get(site)
            .unwrap_or_else(|| probes(cx, stack, trace, found.map(|found| found.1)));
        for (key, value) in [(chain(offsets), verdict), (site, offsets)] {
            self.written.all().insert(key, value);
            self.map.set(key, value);
        }
        Some(verdict)
    }
}

/// The offsets of the return addresses to hash. They go to the rule's function, to the innermost that
/// are not libc's, and further out, where another chain of the same depth would part from this one.
fn probes(cx: &mut Context, stack: RawStack, trace: &Trace, ruled: Option<usize>) -> u64 {
    let (frames, sp) = (cx.registers(stack), stack.registers[1]);
    let own = trace
        .iter()
        .position(|location| !location.is_runtime())
        .unwrap_or(1);
    let wanted = [ruled.unwrap_or(own + 3), own, own + 1, own + 6];
    let offset = |frame: usize| {
        let below =
            frames.get(frame.min(frames.len().checked_sub(1)?).max(1))?[1].checked_sub(8)?;
        u16::try_from(below.checked_sub(sp)? / 8)
            .ok()
            .map(u64::from)
    };
    (0..PROBES).fold(0, |offsets, probe| {
        offsets | offset(wanted[probe]).unwrap_or(0) << (16 * probe)
    })
}
