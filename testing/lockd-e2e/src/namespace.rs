//! A PID namespace of the test's own. Each process in it also gets its own mounts and `/proc`.

use std::ffi::CStr;
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::{io, ptr, thread};

use rustix::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space, unshare_unsafe};

use crate::Process;

/// Make it before its processes, so that it is dropped after them.
pub struct Namespace {
    init: Process,
}

impl Namespace {
    /// Starts its first process, which does nothing.
    #[expect(clippy::new_without_default, reason = "it starts a process")]
    pub fn new() -> Self {
        // SAFETY: this flag leaves descriptors alone.
        let unshare = || unsafe { unshare_unsafe(UnshareFlags::NEWPID) };
        Self {
            init: start_after(&mut Command::new("cat"), unshare),
        }
    }

    /// Starts a process in it.
    pub fn start(&self, command: &mut Command) -> Process {
        let namespace = File::open(format!("/proc/{}/ns/pid", self.init.pid())).unwrap();
        // SAFETY: it makes system calls and nothing else.
        unsafe { command.pre_exec(mount_own_proc) };
        start_after(command, || {
            move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::ProcessID))
        })
    }
}

/// The namespace for children belongs to a thread, so one is made for the purpose.
fn start_after(
    command: &mut Command,
    enter: impl FnOnce() -> rustix::io::Result<()> + Send,
) -> Process {
    thread::scope(|scope| {
        scope
            .spawn(|| enter().map(|()| Process::start(command)).unwrap())
            .join()
            .unwrap()
    })
}

fn mount_own_proc() -> io::Result<()> {
    // SAFETY: this flag leaves descriptors alone.
    unsafe { unshare_unsafe(UnshareFlags::NEWNS) }?;
    mount(c"none", c"/", libc::MS_PRIVATE | libc::MS_REC)?;
    mount(c"proc", c"/proc", 0)
}

fn mount(kind: &CStr, target: &CStr, flags: libc::c_ulong) -> io::Result<()> {
    // SAFETY: the strings outlive the call, and the options may be null.
    let result = unsafe {
        libc::mount(
            kind.as_ptr(),
            target.as_ptr(),
            kind.as_ptr(),
            flags,
            ptr::null(),
        )
    };
    if result == 0 {
        Ok(())
    } else {
        Err(io::Error::last_os_error())
    }
}
