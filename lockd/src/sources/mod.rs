//! The sources of waits. A source is one way to learn that threads wait for locks. Each has a folder
//! of the same name in `lockd-common` and in `lockd-ebpf`.

mod context;
mod file_lock;
pub mod futex;
pub mod go;
pub mod hotspot;
pub mod instrumented;
mod kernel_lock;
mod polled;
pub mod postgres;
pub mod python;
mod rules;
pub mod runtime;
mod sleeps;
mod source;
mod spin_loop;
pub mod survey;
mod sysv_semaphore;

use std::collections::BTreeSet;

pub use context::{Context, Scan, Symbols, Target};
pub use sleeps::Round;
pub use source::{Definition, End, News, Notice, RawStack, Reading, Source, up_to_zero};

use crate::model::losses::{self, Counted};

/// A source may leave to those before it what they see better.
pub static ALL: &[&Definition] = &[
    &instrumented::DEFINITION,
    &rules::DEFINITION,
    &postgres::DEFINITION,
    &go::DEFINITION,
    &python::DEFINITION,
    &hotspot::DEFINITION,
    &futex::DEFINITION,
    &file_lock::DEFINITION,
    &sysv_semaphore::DEFINITION,
    &kernel_lock::DEFINITION,
    &spin_loop::DEFINITION,
];

/// Which sources the configuration has turned off.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Switches {
    pub off: BTreeSet<&'static str>,
}

impl Switches {
    pub fn wanted(&self) -> impl Iterator<Item = &'static Definition> {
        ALL.iter()
            .copied()
            .filter(|source| !self.off.contains(source.programs.name))
    }
}

/// Every reason for a drop, whichever sources are on.
pub fn reasons() -> Vec<Counted> {
    let own = ALL.iter().flat_map(|source| source.losses);
    losses::SHARED.iter().chain(own).copied().collect()
}

/// Whether a sleeping thread is one of a runtime that parks its own tasks, and so shows no waiter until it is
/// understood.
pub fn parks_tasks(
    thread: &lockd_common::survey::Sighting,
    memory: &crate::process::memory::Memory,
) -> bool {
    lockd_common::sources::go::is_go_thread(thread.task, thread.registers[1], |at| memory.word(at))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_sources_share_a_number_a_name_or_a_reason() {
        let numbers: BTreeSet<_> = ALL.iter().map(|source| source.programs.source).collect();
        let names: BTreeSet<_> = ALL.iter().map(|source| source.programs.name).collect();
        assert_eq!((numbers.len(), names.len()), (ALL.len(), ALL.len()));
        let labels: BTreeSet<_> = reasons().iter().map(|(reason, _)| reason.label).collect();
        assert_eq!(labels.len(), reasons().len());
    }

    #[test]
    fn every_reason_has_its_words_or_is_harmless() {
        for (reason, _) in reasons() {
            let said = losses::in_words(&reasons(), [(reason.label, 13)], 0);
            let is_harmless = [
                "switch_not_seen",
                "hook_skipped",
                "go_probes_rested",
                "holder_not_followed",
            ]
            .contains(&reason.label);
            assert_eq!(said.is_empty(), is_harmless, "{reason:?}");
            assert!(!said.concat().contains(reason.label), "{said:?}");
        }
    }
}
