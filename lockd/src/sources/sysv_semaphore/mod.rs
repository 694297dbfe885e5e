//! System V semaphores that are used as locks. One that hands out work is left out.

use anyhow::Result;
use lockd_common::sleeps::{SharedLock, SleepCounts, Wakes};
use lockd_common::sources::sysv_semaphore::ID;

use super::context::Context;
use super::sleeps::{Locks, SleepSource};
use super::source::{Definition, Source};
use crate::bpf::{Object, Programs, Reach, Table, lru_entries};
use crate::model::{Guards, Kind, Trace};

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
    capacities: |_| Vec::new(),
    start,
};

fn start(object: &mut Object) -> Result<Box<dyn Source>> {
    let wakes = Table::take(object, "SEMAPHORES")?;
    Ok(SleepSource::start(ID, Semaphores { wakes }))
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
