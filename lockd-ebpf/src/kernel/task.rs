//! Reads the kernel's `task_struct` and what hangs from it.

use aya_ebpf::helpers::{bpf_get_current_task_btf, bpf_task_pt_regs};
use lockd_common::samples::Named;
use lockd_common::selectors::ExeKey;
use lockd_common::settings::ABSENT;
use lockd_common::survey::Activity;

use super::bpf::{self, field, typed_field};
use super::namespace::{self, id_at};
use super::settings::setting;

pub const TASK_INTERRUPTIBLE: u32 = 1;
pub const TASK_UNINTERRUPTIBLE: u32 = 2;
const TASK_WAKING: u32 = 0x200;
const PF_EXITING: u32 = 4;
const SIGNAL_GROUP_EXIT: u32 = 4;

/// The current task or an argument of a program, so the verifier knows its type.
#[derive(Clone, Copy)]
pub struct Task(pub u64);

impl Task {
    #[inline(always)]
    pub fn current() -> Self {
        // SAFETY: it has no preconditions.
        Self(unsafe { bpf_get_current_task_btf() } as u64)
    }

    /// Its process id in the daemon's namespace, or zero if it has none there.
    #[inline(always)]
    pub fn pid(self) -> u32 {
        if setting!(pid_namespace) == 0 {
            self.host_pid()
        } else {
            namespace::id_in_own(typed_field(self.0, setting!(offsets.task_group_leader)))
        }
    }

    /// Its process id in the host's namespace.
    #[inline(always)]
    pub fn host_pid(self) -> u32 {
        typed_field(self.0, setting!(offsets.task_tgid))
    }

    /// Its thread id in the daemon's namespace.
    #[inline(always)]
    pub fn outer_tid(self) -> u32 {
        if setting!(pid_namespace) == 0 {
            self.host_tid()
        } else {
            namespace::id_in_own(self.0)
        }
    }

    /// Its thread id in the initial namespace.
    #[inline(always)]
    pub fn host_tid(self) -> u32 {
        typed_field(self.0, setting!(offsets.task_pid))
    }

    /// Its thread id in its own namespace.
    #[inline(always)]
    pub fn tid(self) -> u32 {
        let ids = typed_field(self.0, setting!(offsets.task_thread_pid));
        if ids == 0 {
            return 0;
        }
        // A typed load needs a constant offset.
        match typed_field(ids, setting!(offsets.pid_level)) {
            0 => typed_field(ids, setting!(offsets.pid_numbers)),
            level => field(id_at(ids, level), 0),
        }
    }

    /// Its process id in its own namespace.
    #[inline(always)]
    pub fn own_pid(self) -> u32 {
        let leader = field(self.0, setting!(offsets.task_group_leader));
        let ids = field(leader, setting!(offsets.task_thread_pid));
        field(id_at(ids, field(ids, setting!(offsets.pid_level))), 0)
    }

    /// What its thread-local storage is found by.
    #[inline(always)]
    pub fn thread_pointer(self) -> u64 {
        field(self.0, setting!(offsets.task_thread_pointer))
    }

    /// The kernel address of its name.
    #[inline(always)]
    pub fn name(self) -> u64 {
        self.0 + u64::from(setting!(offsets.task_comm))
    }

    /// The kernel address of its address space.
    #[inline(always)]
    pub fn memory(self) -> u64 {
        field(self.0, setting!(offsets.task_mm))
    }

    /// How many pages of code it has mapped.
    #[inline(always)]
    pub fn code_pages(self) -> u64 {
        match typed_field(self.0, setting!(offsets.task_mm)) {
            0 => 0,
            memory => typed_field(memory, setting!(offsets.mm_exec_vm)),
        }
    }

    /// The kernel address of its cgroup in the version 2 tree.
    #[inline(always)]
    pub fn cgroup(self) -> u64 {
        let set = field(self.0, setting!(offsets.task_cgroups));
        field(set, setting!(offsets.css_set_dfl_cgrp))
    }

    #[inline(always)]
    pub fn describe(self, into: &mut Named) {
        into.tid = self.tid().into();
        into.name = [0, 8].map(|half| field(self.0, setting!(offsets.task_comm) + half));
    }

    /// Its CPU time, as of the scheduler's last look at it.
    #[inline(always)]
    pub fn runtime_ns(self) -> u64 {
        typed_field(self.0, setting!(offsets.task_runtime))
    }

    /// For how long it has not run, at least: the clock of an idle CPU stands still. Zero if that is not known.
    #[inline(always)]
    pub fn away_ns(self) -> u64 {
        let (queue, cpu, clock) = (
            setting!(offsets.task_cfs_rq),
            setting!(offsets.cfs_rq_rq),
            setting!(offsets.rq_clock_task),
        );
        if queue == ABSENT || cpu == ABSENT || clock == ABSENT {
            return 0;
        }
        let now: u64 = typed_field(typed_field(typed_field(self.0, queue), cpu), clock);
        match typed_field(self.0, setting!(offsets.task_ran_at)) {
            0 => 0,
            ran_at => now.saturating_sub(ran_at),
        }
    }

    /// How often it has left a CPU to sleep.
    #[inline(always)]
    pub fn sleeps(self) -> u64 {
        typed_field(self.0, setting!(offsets.task_sleeps))
    }

    /// And for any reason.
    #[inline(always)]
    pub fn switches(self) -> u64 {
        self.sleeps() + typed_field::<u64>(self.0, setting!(offsets.task_preemptions))
    }

    #[inline(always)]
    pub fn activity(self) -> Activity {
        const JOBCTL_TRAP_FREEZE: u64 = 1 << 23;
        let on_cpu = setting!(offsets.task_on_cpu);
        let state: u32 = typed_field(self.0, setting!(offsets.task_state));
        let job_control: u64 = typed_field(self.0, setting!(offsets.task_job_control));
        if on_cpu != ABSENT && typed_field::<u8>(self.0, on_cpu) != 0 {
            Activity::Running
        } else if job_control & JOBCTL_TRAP_FREEZE != 0 {
            Activity::Suspended
        } else if state & TASK_INTERRUPTIBLE != 0 {
            Activity::Asleep
        } else if state & TASK_UNINTERRUPTIBLE != 0 {
            Activity::Blocked
        } else if state & !TASK_WAKING != 0 {
            Activity::Suspended
        } else if self
            .is_throttled()
            .unwrap_or_else(|| self.throttled_run_queue().is_some())
        {
            Activity::Throttled
        } else {
            Activity::Runnable
        }
    }

    #[inline(always)]
    pub fn is_leader(self) -> bool {
        field::<u64>(self.0, setting!(offsets.task_group_leader)) == self.0
    }

    #[inline(always)]
    pub fn is_exiting(self) -> bool {
        typed_field::<u32>(self.0, setting!(offsets.task_flags)) & PF_EXITING != 0
    }

    /// For the current task: whether an interrupt has broken into its kernel code, and runs the
    /// program whose context is at this address. A context is on the kernel's stack, which is then the
    /// interrupt's own. One that comes in user code may use the task's, but finds no system call.
    #[inline(always)]
    pub fn is_interrupted(self, context: u64) -> bool {
        let bottom = field::<u64>(self.0, setting!(offsets.task_stack));
        // The registers are at the top. The verifier allows any arithmetic once these are no pointers.
        let top = bpf::blur(Registers::of(self).0);
        bpf::blur(context).wrapping_sub(bottom) >= top.wrapping_sub(bottom)
    }

    /// Whether it will die before it runs user code again.
    #[inline(always)]
    pub fn is_doomed(self) -> bool {
        field::<u32>(self.signal(), setting!(offsets.signal_flags)) & SIGNAL_GROUP_EXIT != 0
    }

    /// How many threads of its process have not begun to exit.
    #[inline(always)]
    pub fn live_threads(self) -> u32 {
        field(self.signal(), setting!(offsets.signal_live))
    }

    #[inline(always)]
    fn signal(self) -> u64 {
        field(self.0, setting!(offsets.task_signal))
    }

    /// Since Linux 6.18 a quota throttles tasks one by one. Before, only their run queue knew.
    #[inline(always)]
    pub fn is_throttled(self) -> Option<bool> {
        (setting!(offsets.task_throttled) != ABSENT)
            .then(|| typed_field::<u8>(self.0, setting!(offsets.task_throttled)) != 0)
    }

    /// Its run queue, if a quota has throttled that.
    #[inline(always)]
    pub fn throttled_run_queue(self) -> Option<RunQueue> {
        let (of_task, count) = (
            setting!(offsets.task_cfs_rq),
            setting!(offsets.cfs_rq_throttle_count),
        );
        if of_task == ABSENT || count == ABSENT {
            return None;
        }
        let queue = typed_field(self.0, of_task);
        (queue != 0 && typed_field::<u32>(queue, count) != 0).then_some(RunQueue(queue))
    }

    #[inline(always)]
    fn executable(self) -> u64 {
        field(self.memory(), setting!(offsets.mm_exe_file))
    }

    #[inline(always)]
    pub fn executable_key(self) -> ExeKey {
        let inode = field(self.executable(), setting!(offsets.file_inode));
        ExeKey {
            inode: field(inode, setting!(offsets.inode_ino)),
            size: field(inode, setting!(offsets.inode_size)),
        }
    }

    /// The kernel address of its executable's file name.
    #[inline(always)]
    pub fn executable_name(self) -> u64 {
        field(
            field(self.executable(), setting!(offsets.file_dentry)),
            setting!(offsets.dentry_name),
        )
    }
}

/// One cgroup's `cfs_rq` on one CPU. It may have been freed, which makes a reading wrong and no worse.
#[derive(Clone, Copy)]
pub struct RunQueue(pub u64);

impl RunQueue {
    #[inline(always)]
    pub fn is_throttled(self) -> bool {
        field::<u32>(self.0, setting!(offsets.cfs_rq_throttle_count)) != 0
    }
}

/// The registers with which a task entered the kernel.
#[derive(Clone, Copy)]
pub struct Registers(u64);

impl Registers {
    #[inline(always)]
    pub fn current() -> Self {
        Self::of(Task::current())
    }

    #[inline(always)]
    pub fn of(task: Task) -> Self {
        // SAFETY: the verifier knows its type.
        Self(unsafe { bpf_task_pt_regs(task.0 as _) } as u64)
    }

    #[inline(always)]
    pub fn at(self, offset: u32) -> u64 {
        field(self.0, offset)
    }

    /// The number of the system call in progress, or a negative one.
    #[inline(always)]
    pub fn call(self) -> i32 {
        typed_field(self.0, setting!(calls.number))
    }

    /// The word at a constant index of `pt_regs`, which starts with general registers.
    #[inline(always)]
    pub fn general(self, index: u32) -> u64 {
        typed_field(self.0, 8 * index)
    }

    #[inline(always)]
    pub fn hash(self) -> u64 {
        const GENERAL_REGISTERS: u32 = 15;
        (0..GENERAL_REGISTERS).fold(0, |hash: u64, index| {
            hash.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ self.general(index)
        })
    }

    /// Where Go keeps its goroutine: x86-64's `r14`.
    #[inline(always)]
    pub fn task(self) -> u64 {
        self.general(1)
    }

    #[inline(always)]
    pub fn for_unwinding(self) -> [u64; 4] {
        [
            self.unwinding::<0>(),
            self.unwinding::<1>(),
            self.unwinding::<2>(),
            self.unwinding::<3>(),
        ]
    }

    #[inline(always)]
    pub fn arguments(self) -> [u64; 5] {
        [
            self.argument::<0>(),
            self.argument::<1>(),
            self.argument::<2>(),
            self.argument::<3>(),
            self.argument::<4>(),
        ]
    }

    /// Tells apart the places where threads leave their CPUs: a system call at one depth of the stack, or
    /// any interrupt of one file's code. A process's threads and forks have the same places.
    #[inline(always)]
    pub fn place(self) -> u64 {
        if self.call() < 0 {
            self.file()
        } else {
            self.instruction_pointer() << 12 | self.stack_pointer() & 0xfff
        }
    }

    /// Roughly, which file's code it was in. A process's threads and forks have the same.
    #[inline(always)]
    pub fn file(self) -> u64 {
        self.instruction_pointer() >> 30
    }

    #[inline(always)]
    pub fn instruction_pointer(self) -> u64 {
        self.unwinding::<0>()
    }

    #[inline(always)]
    pub fn stack_pointer(self) -> u64 {
        self.unwinding::<1>()
    }

    /// One of those that unwinding starts from.
    #[inline(always)]
    pub fn unwinding<const N: usize>(self) -> u64 {
        typed_field(self.0, setting!(calls.unwinding[N]))
    }

    #[inline(always)]
    pub fn argument<const N: usize>(self) -> u64 {
        typed_field(self.0, setting!(calls.arguments[N]))
    }
}
