//! What the daemon tells the kernel programs before it loads them.

/// Stands for a field that this kernel does not have.
pub const ABSENT: u32 = u32::MAX;

/// The programs' one global. It is read-only, so the verifier removes what it turns off.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Settings {
    /// Nonzero to watch every process that a source finds, selected or not.
    pub watch_all: u32,
    /// The inode of the daemon's PID namespace, or zero for the initial one.
    pub pid_namespace: u32,
    /// Nonzero if `sched_process_exit` fires while the process still has its memory.
    pub exit_has_memory: u32,
    /// Nonzero if the kernel may copy user memory straight into a map, in any context. Without
    /// Linux commit d319f344561d that takes a spin lock, so copies go through the stack instead.
    pub user_copy_is_safe: u32,
    /// The period of the scheduler's tick.
    pub tick_ns: u32,
    /// The size of the ring buffer.
    pub ring_bytes: u32,
    /// How many entries of the thread map one process may have.
    pub thread_share: u32,
    /// How many entries of the map of sleeps.
    pub sleep_share: u32,
    /// The [bits](crate::source::SourceId::bit) of the sources that are on.
    pub sources: u32,
    /// Of those, the ones to ask about every selected process.
    pub sources_of_selected: u32,
    /// Nonzero if one of those that are on is asked only about processes that the daemon has understood.
    pub has_understood: u32,
    /// Where the kernel's fields are.
    pub offsets: Offsets,
    /// Where the architecture keeps a system call.
    pub calls: Calls,
}

/// Byte offsets, from the running kernel's BTF: rustc emits no CO-RE relocations.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
#[expect(
    missing_docs,
    reason = "each is named after a kernel structure and its field"
)]
pub struct Offsets {
    pub task_pid: u32,
    pub task_tgid: u32,
    pub task_flags: u32,
    pub task_state: u32,
    pub task_on_cpu: u32,
    pub task_job_control: u32,
    pub task_sleeps: u32,
    pub task_preemptions: u32,
    pub task_comm: u32,
    pub task_stack: u32,
    pub task_thread_pointer: u32,
    pub task_runtime: u32,
    pub task_ran_at: u32,
    pub task_mm: u32,
    pub task_signal: u32,
    pub task_group_leader: u32,
    pub task_thread_pid: u32,
    pub task_cgroups: u32,
    pub hrtimer_is_hard: u32,
    pub task_throttled: u32,
    pub task_cfs_rq: u32,
    pub cfs_rq_throttle_count: u32,
    pub cfs_rq_rq: u32,
    pub rq_clock_task: u32,
    pub signal_live: u32,
    pub signal_flags: u32,
    pub sigaction_handler: u32,
    pub pid_level: u32,
    pub pid_numbers: u32,
    pub upid_size: u32,

    pub pid_namespace_inum: u32,
    pub css_set_dfl_cgrp: u32,
    pub cgroup_level: u32,
    pub cgroup_ancestors: u32,
    pub cgroup_kn: u32,
    pub kernfs_node_id: u32,
    pub kernfs_node_name: u32,
    pub mm_exec_vm: u32,
    pub mm_exe_file: u32,
    pub file_inode: u32,
    pub file_dentry: u32,
    pub dentry_name: u32,
    pub inode_ino: u32,
    pub inode_size: u32,
    pub inode_sb: u32,
    pub super_block_dev: u32,
    pub task_files: u32,
    pub task_nsproxy: u32,
    pub nsproxy_ipc_ns: u32,
    pub files_fdt: u32,
    pub fdtable_fd: u32,
    pub vma_start: u32,
    pub vma_flags: u32,
    pub vma_pgoff: u32,
    pub vma_file: u32,
    pub mm_mmap_lock: u32,
    pub inode_rwsem: u32,
    pub inode_host: u32,
    pub inode_aliases: u32,
    pub dentry_alias: u32,
    pub file_lock_type: u32,
    pub file_lock_start: u32,
    pub file_lock_end: u32,
}

/// Offsets into `pt_regs`, and system call numbers. They keep the programs free of any one
/// architecture.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Calls {
    /// Where the number of the call in progress is. It is negative after an interrupt.
    pub number: u32,
    /// Where its arguments are.
    pub arguments: [u32; 6],
    /// Where the argument of an SDT site is.
    pub site_argument: u32,
    /// Where the registers of a [`Sample`](crate::samples::Sample) are.
    pub unwinding: [u32; 4],
    /// The number of `futex`.
    pub futex: i32,
    /// The number of `mmap`.
    pub mmap: i32,
    /// The number of `sched_yield`.
    pub sched_yield: i32,
    /// The number of `flock`.
    pub flock: i32,
    /// The number of `fcntl`.
    pub fcntl: i32,
    /// The number of `close`.
    pub close: i32,
    /// The number of `write`.
    pub write: i32,
    /// The number of `kill`.
    pub kill: i32,
    /// The numbers of `nanosleep` and `clock_nanosleep`.
    pub naps: [i32; 2],
    /// The size of a page, as a power of two.
    pub page_shift: u32,
}

crate::plain_data!(Settings);
