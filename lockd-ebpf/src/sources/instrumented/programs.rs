//! The programs that this source has to itself.

use core::ffi::c_void;
use core::mem::offset_of;

use aya_ebpf::macros::{btf_tracepoint, uprobe};
use aya_ebpf::programs::{BtfTracePointContext, ProbeContext};
use aya_log_ebpf::debug;
use lockd_common::announce;
use lockd_common::arena::{CELL_BYTES, Live, MAX_CELLS, Wait};
use lockd_common::process::Process;
use lockd_common::sources::instrumented::{
    ADD_ARENA, ARENAS, ASSUME_WAITING, ID, INHERIT_ARENA, UNREADABLE_RECORD,
};

use super::{arena, maps, tasks, waiter};
use crate::kernel::bpf;
use crate::kernel::maps::lose;
use crate::kernel::settings::setting;
use crate::kernel::task::{Registers, Task};
use crate::state::requests::Request;
use crate::state::{cost, processes, threads};

/// See `lockd_common::announce`.
#[btf_tracepoint(function = "vm_unmapped_area")]
fn vm_unmapped_area(context: BtfTracePointContext) {
    let registers = Registers::current();
    let news = registers.argument::<4>() as i32;
    let is_announcement = news == announce::OPENED || news == announce::CLOSING;
    if !is_announcement || registers.call() != setting!(calls.mmap) {
        return;
    }
    let pid = Task::current().pid();
    if news == announce::OPENED {
        if setting!(watch_all) != 0
            && pid != 0
            && processes::entry(pid).is_none()
            && let Some(process) = processes::start(&context, pid, 0)
        {
            processes::publish(process, None);
        }
        if let Some(process) = processes::watched(pid)
            && arena::open(process, registers.argument::<5>())
        {
            debug!(&context, "process {} opened an arena", pid);
        }
    } else if setting!(exit_has_memory) == 0
        && let Some(process) = processes::watched(pid)
    {
        arena::copy_out(process);
    }
}

/// On every SDT site. A uprobe is on a file, so it also fires in processes that are not watched.
#[uprobe]
fn wait_site(_: ProbeContext) {
    cost::count_probe();
    observe_current();
}

#[inline(always)]
fn observe_current() -> Option<()> {
    let task = Task::current();
    let process = processes::watched(task.pid())?;
    let state = maps::state(process)?;
    arena::open_inherited(process, state);
    let record = Registers::current().at(setting!(calls.site_argument));
    // A small arena can lie within the greatest reach of another, so take the nearest.
    let (mut arena, mut nearest) = (ARENAS, (MAX_CELLS * CELL_BYTES) as u64);
    for (index, &base) in state.arenas.iter().enumerate() {
        if base != 0 && record.wrapping_sub(base) < nearest {
            (arena, nearest) = (index, record - base);
        }
    }
    if arena == ARENAS {
        return tasks::forward(process, state, record);
    }
    let mut wait = Wait {
        mark: 0,
        started: 0,
        ended: 0,
        handoff: 0,
        handed_at: 0,
    };
    // SAFETY: it is made of integers.
    if !unsafe { bpf::copy_from_user(&mut wait, record + offset_of!(Live, wait) as u64) } {
        lose(UNREADABLE_RECORD);
        return None;
    }
    let thread = threads::current(process, task.tid())?;
    let now = bpf::now();
    // No switch to it was seen, and this is the first sign that it is back.
    if thread.off_since != 0 && thread.off_since >= thread.on_since {
        thread.on_since = now;
    }
    waiter::observe(process, thread, &wait, arena, now);
    if wait.ended == 0 {
        None
    } else {
        waiter::send_spin(process, thread)
    }
}

#[unsafe(no_mangle)]
#[unsafe(link_section = "raw_tp")]
extern "C" fn arena_control(context: *mut c_void) -> i32 {
    let request = Request::new(context);
    let Some(process) = request.process() else {
        return 0;
    };
    match request.kind() {
        ADD_ARENA => return arena::add(process, request.value::<0>()) as i32,
        INHERIT_ARENA => drop(expect_arena(process, request.value::<0>())),
        ASSUME_WAITING => {
            if let Some(thread) = threads::unmet(process, request.value::<0>() as u32) {
                thread.awaited.source = ID;
                thread.awaited.lock = request.value::<1>();
                thread.off_since = request.value::<2>();
            }
        }
        _ => {}
    }
    1
}

#[inline(always)]
fn expect_arena(process: &mut Process, base: u64) -> Option<()> {
    let state = maps::state_made_if_need_be(process)?;
    for index in 0..ARENAS {
        let before = bpf::exchange(&mut state.inherited[index], 0, base);
        if before == 0 || before == base {
            break;
        }
    }
    Some(())
}
