//! The `bpf` system call, for the commands that aya lacks.

use std::io;

#[derive(Clone, Copy)]
pub enum Command {
    MapLookupBatch = 24,
    LinkCreate = 28,
    IterCreate = 33,
}

/// # Safety
///
/// `attributes` is the command's part of `bpf_attr`, and its addresses are good for what the command does with them.
pub unsafe fn bpf<T>(command: Command, attributes: &mut T) -> io::Result<libc::c_int> {
    let (command, attributes) = (command as libc::c_int, &raw mut *attributes);
    // SAFETY: the caller answers for it.
    match unsafe { libc::syscall(libc::SYS_bpf, command, attributes, size_of::<T>()) } {
        ..0 => Err(io::Error::last_os_error()),
        result => Ok(result as libc::c_int),
    }
}
