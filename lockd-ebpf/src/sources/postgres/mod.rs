//! Sleeps of PostgreSQL's processes, by their wait events. Those that are for no lock are idle.

use aya_ebpf::bindings::{BPF_F_NO_PREALLOC, BPF_NOEXIST};
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use lockd_common::process::{Image, Process};
use lockd_common::source::SourceId;
use lockd_common::sources::postgres::{ID, Layout, is_many, shared};
use lockd_common::thread::Thread;
use lockd_common::wait::ANY_WAKE;

use super::source::Source;
use crate::kernel::{bpf, maps};
use crate::sleeps::{self, table};
use crate::state::processes;

/// The daemon writes here, and a fork inherits its entry.
#[map]
static POSTGRES: HashMap<Image, Layout> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

pub struct Postgres;

impl Source for Postgres {
    const ID: SourceId = ID;

    #[inline(always)]
    fn explain_sleep(process: &mut Process, thread: &mut Thread) -> bool {
        begin(process, thread).unwrap_or(false)
    }

    #[inline(always)]
    fn fork(parent: &Process, child: &mut Process) {
        if let Some(layout) = maps::borrow(POSTGRES.get_ptr_mut(&parent.image))
            && POSTGRES
                .insert(&child.image, &*layout, BPF_NOEXIST.into())
                .is_ok()
        {
            processes::add_source(child, ID);
        }
    }

    #[inline(always)]
    fn end(image: &Image) {
        let _ = POSTGRES.remove(image);
    }
}

#[inline(never)]
fn begin(process: &mut Process, thread: &mut Thread) -> Option<bool> {
    let layout = maps::borrow(POSTGRES.get_ptr_mut(&process.image))?;
    let variable = layout.variable;
    // With no event, it sleeps in a library.
    let event = bpf::user(bpf::user(variable)?).filter(|&event: &u32| event != 0)?;
    let lock = layout.key(event);
    thread.awaited.source = ID;
    let counts = (lock != 0).then(|| table::await_lock(process, thread, lock))??;
    if counts.shared.inode == 0 && counts.queue.waiters.away == 0 {
        counts.shared = shared(variable, lock);
        counts.is_many = is_many(event).into();
    }
    Some(sleeps::begin(process, thread, counts, ANY_WAKE, true))
}
