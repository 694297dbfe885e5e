//! Reads the kernel's `struct file` and what hangs from it.

use core::ffi::c_void;

use aya_ebpf::helpers::generated::{bpf_find_vma, bpf_probe_read_kernel_str};
use lockd_common::sleeps::SharedLock;

use super::bpf::field;
use super::settings::setting;
use super::task::Task;

const VM_MAYSHARE: u64 = 0x80;

/// It may have been closed meanwhile, which makes a reading wrong and no worse.
#[derive(Clone, Copy)]
pub struct File(u64);

/// A place in memory that processes can share.
pub struct Mapped {
    /// Zero for private memory.
    pub file: File,
    pub offset: u64,
}

impl File {
    /// A task's, by its descriptor.
    #[inline(always)]
    pub fn open(task: Task, descriptor: u32) -> Self {
        let files = field(task.0, setting!(offsets.task_files));
        let table = field(files, setting!(offsets.files_fdt));
        let open: u64 = field(table, setting!(offsets.fdtable_fd));
        Self(field(open.wrapping_add(8 * u64::from(descriptor)), 0))
    }

    /// What the current task has mapped at `address`. `None` while its memory map is locked.
    #[inline(always)]
    pub fn mapped_at(address: u64) -> Option<Mapped> {
        extern "C" fn found(_: u64, area: u64, mapped: &mut Mapped) -> u64 {
            let is_shared = field::<u64>(area, setting!(offsets.vma_flags)) & VM_MAYSHARE != 0;
            let file: u64 = field(area, setting!(offsets.vma_file));
            let first_page: u64 = field(area, setting!(offsets.vma_pgoff));
            let start: u64 = field(area, setting!(offsets.vma_start));
            mapped.file = File(file * u64::from(is_shared));
            mapped.offset = (mapped.offset.wrapping_sub(start))
                .wrapping_add(first_page << (setting!(calls.page_shift) & 31));
            0
        }
        let mut mapped = Mapped {
            file: Self(0),
            offset: address,
        };
        let (task, callback) = (Task::current().0 as _, found as *mut c_void);
        // SAFETY: the helper passes the context back as the callback's third argument. It only tries
        // the lock of the memory map, and never waits for it.
        let result = unsafe { bpf_find_vma(task, address, callback, (&raw mut mapped).cast(), 0) };
        (result == 0).then_some(mapped)
    }

    #[inline(always)]
    fn inode(self) -> u64 {
        field(self.0, setting!(offsets.file_inode))
    }

    #[inline(always)]
    pub fn number(self) -> u64 {
        field(self.inode(), setting!(offsets.inode_ino))
    }

    #[inline(always)]
    pub fn device(self) -> u64 {
        let file_system = field(self.inode(), setting!(offsets.inode_sb));
        field::<u32>(file_system, setting!(offsets.super_block_dev)).into()
    }

    /// The lock at `offset` in it. Its inode is zero if there is no file.
    #[inline(always)]
    pub fn lock_at(self, offset: u64) -> SharedLock {
        SharedLock {
            device: self.device(),
            inode: self.number(),
            offset,
        }
    }

    #[inline(always)]
    pub fn copy_name(self, into: &mut [u64; 8]) {
        copy_name(field(self.0, setting!(offsets.file_dentry)), into);
    }
}

/// One of the names of an inode.
#[inline(always)]
pub fn copy_name_of_inode(inode: u64, into: &mut [u64; 8]) {
    let alias: u64 = field(inode, setting!(offsets.inode_aliases));
    copy_name(
        alias.wrapping_sub(setting!(offsets.dentry_alias).into()),
        into,
    );
}

/// The name of a directory entry, cut to fit.
#[inline(always)]
fn copy_name(entry: u64, into: &mut [u64; 8]) {
    let name: u64 = field(entry, setting!(offsets.dentry_name));
    // SAFETY: the helper checks the name's address, and writes no more than it is told.
    unsafe { bpf_probe_read_kernel_str(into.as_mut_ptr().cast(), 64, name as _) };
}
