//! System V semaphores that are used as locks. One that hands out work is left out.

use anyhow::Result;
use lockd_common::sleeps::{SharedLock, SleepCounts, Wakes};
use lockd_common::sources::sysv_semaphore::{ID, key};
use lockd_common::survey::{Activity, Sighting};

use super::context::Context;
use super::sleeps::{Locks, SleepSource};
use super::source::{Definition, Source};
use super::survey::{Awaited, Explain, Explained, Sharing};
use crate::bpf::{Object, Programs, Reach, Table, lru_entries};
use crate::model::{Guards, Kind, Trace};
use crate::process::memory::Memory;

pub static DEFINITION: Definition = Definition {
    programs: Programs {
        source: ID,
        name: "sysv_semaphore",
        reach: Reach::Selected,
        requires: |_| Ok(()),
        tracepoints: &["sched_waking"],
        others: &[],
        maps: |_| vec![("SEMAPHORES", lru_entries(1024))],
        globals: |_| {
            vec![
                ("SEMOP", libc::SYS_semop as u32),
                ("SEMTIMEDOP", libc::SYS_semtimedop as u32),
            ]
        },
    },
    losses: &[],
    explainer: Some(|| Box::new(Explainer)),
    capacities: |_| Vec::new(),
    start,
};

fn start(object: &mut Object) -> Result<Box<dyn Source>> {
    let wakes = Table::take(object, "SEMAPHORES")?;
    Ok(SleepSource::start(ID, Semaphores { wakes }))
}

#[derive(Clone)]
struct Explainer;

impl Explain for Explainer {
    fn explain(&mut self, thread: &Sighting, memory: &Memory) -> Explained {
        let is_in_call = [libc::SYS_semop, libc::SYS_semtimedop].contains(&thread.call.into());
        let [set, operations, ..] = thread.arguments;
        // An operation starts with the semaphore's number.
        let number =
            (is_in_call && thread.activity() != Activity::Running).then(|| memory.u16(operations));
        number.flatten().map_or(Explained::Not, |number| {
            let lock = Awaited::lock(ID, key(set as u32, number));
            Explained::Waits(Awaited {
                is_lock: false,
                sharing: Sharing::Shared,
                ..lock
            })
        })
    }
}

struct Semaphores {
    wakes: Table<SharedLock, Wakes>,
}

impl Locks for Semaphores {
    /// The call that takes it.
    type Clue = String;

    fn clue_from(&mut self, _: &mut Context, _: u64, trace: &Trace) -> Option<String> {
        let caller = trace.iter().find(|location| !location.is_runtime());
        caller?.call_site()
    }

    fn identify(
        &self,
        _: &Context,
        _: u64,
        counts: &SleepCounts,
        call: Option<&String>,
    ) -> Option<(String, Kind)> {
        self.wakes.get(counts.shared).filter(Wakes::is_handed_on)?;
        let name = call.map_or("unknown", String::as_str);
        Some((name.into(), Kind::slept_on("sysv_semaphore", Guards::Data)))
    }
}
