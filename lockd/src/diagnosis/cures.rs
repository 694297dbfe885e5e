//! The cures for locks that are not the program's to change.

use crate::model::{Guards, Problem};

/// `None` where the usual cure for `problem` fits.
pub fn special(guards: Guards, problem: Problem) -> Option<&'static str> {
    Some(match (guards, problem) {
        (Guards::File, Problem::StuckLock) => {
            "Find the process that holds it with `lslocks`. A child may have inherited the descriptor: open it with O_CLOEXEC."
        }
        (_, Problem::HolderThrottled | Problem::StuckLock | Problem::HolderPreempted)
        | (Guards::Data | Guards::Unknown, _) => return None,
        (Guards::Heap, _) => {
            "Allocate less often, by reusing buffers, and free memory on the thread that allocated it. Or raise MALLOC_ARENA_MAX, or use an allocator with a heap for each thread, such as jemalloc or mimalloc."
        }
        (Guards::File, _) => {
            "Do the slow work before taking the file's lock, or write a new file and rename it into place. Let readers take a shared lock, or give each user a file or a byte range of its own."
        }
        (Guards::MemoryMap, _) => {
            "Map, unmap and protect memory less often: read small files instead of mapping them, reuse large buffers, raise malloc's M_MMAP_THRESHOLD and M_TRIM_THRESHOLD, and keep threads in a pool. Or split the work between processes."
        }
        (Guards::Inode, _) => {
            "Give each thread a file or a directory of its own, or let one thread make fewer and larger writes."
        }
        (Guards::Kernel, _) => {
            "Make the system call in these stacks less often, or give each thread its own file, socket or descriptor to make it on."
        }
    })
}
