//! Reads a live process's memory. The process is not stopped, and cannot tell.
//!
//! It uses `process_vm_readv`, which lets go of the process's memory map lock while it waits for a
//! page. A read of `/proc/PID/mem` does not, so if that hung, so would the process.

use std::cell::RefCell;
use std::io;

use lockd_common::samples::STACK_BYTES;

use super::procfs::live_thread;
use super::watchdog::{self, Subject};
use crate::model::text;

/// Calls `read` where it may hang.
pub fn with<T: Send + 'static>(
    pid: u32,
    read: impl FnOnce(&Memory) -> T + Send + 'static,
) -> io::Result<T> {
    watchdog::run(Subject::Process(pid), move || {
        read(&Memory(live_thread(pid)))
    })
}

/// Reads each page of a process once, for words that lie close together.
pub struct Pages<'a> {
    memory: &'a Memory,
    read: RefCell<Vec<(u64, Vec<u8>)>>,
}

impl<'a> Pages<'a> {
    const BYTES: u64 = 2048;

    pub fn of(memory: &'a Memory) -> Self {
        let read = RefCell::default();
        Self { memory, read }
    }

    /// It must be aligned.
    pub fn word(&self, address: u64) -> Option<u64> {
        let (start, mut read) = (address & !(Self::BYTES - 1), self.read.borrow_mut());
        let index = read
            .iter()
            .rposition(|page| page.0 == start)
            .unwrap_or_else(|| {
                read.push((start, self.memory.bytes(start, Self::BYTES as usize)));
                read.len() - 1
            });
        let bytes = read[index].1.get((address - start) as usize..)?;
        Some(u64::from_ne_bytes(*bytes.first_chunk()?))
    }
}

/// The memory of the thread with this id.
pub struct Memory(u32);

impl Memory {
    /// `tid` is in lockd's namespace. Only a thread that can be left behind may read it.
    pub fn of_thread(tid: u32) -> Self {
        Self(tid)
    }

    /// Returns how much of it was mapped.
    fn read_some(&self, buffer: &mut [u8], address: u64) -> io::Result<usize> {
        let remote = libc::iovec {
            iov_base: std::ptr::without_provenance_mut(address as usize),
            iov_len: buffer.len(),
        };
        let local = libc::iovec {
            iov_base: buffer.as_mut_ptr().cast(),
            ..remote
        };
        // SAFETY: the kernel writes within `buffer`, and checks the other address itself.
        let length = unsafe { libc::process_vm_readv(self.0 as i32, &local, 1, &remote, 1, 0) };
        usize::try_from(length).map_err(|_| io::Error::last_os_error())
    }

    pub fn fill(&self, buffer: &mut [u8], address: u64) -> io::Result<()> {
        if self.read_some(buffer, address)? < buffer.len() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(())
    }

    pub fn read<const BYTES: usize>(&self, address: u64) -> io::Result<[u8; BYTES]> {
        let mut bytes = [0; BYTES];
        self.fill(&mut bytes, address).map(|()| bytes)
    }

    pub fn word(&self, address: u64) -> Option<u64> {
        self.read(address).ok().map(u64::from_ne_bytes)
    }

    pub fn u32(&self, address: u64) -> Option<u32> {
        self.read(address).ok().map(u32::from_ne_bytes)
    }

    pub fn u16(&self, address: u64) -> Option<u16> {
        self.read(address).ok().map(u16::from_ne_bytes)
    }

    /// Up to `most` bytes: as many as are mapped.
    pub fn bytes(&self, address: u64, most: usize) -> Vec<u8> {
        let mut bytes = vec![0; most];
        let length = self.read_some(&mut bytes, address).unwrap_or(0);
        bytes.truncate(length);
        bytes
    }

    /// A short C string, made safe to show.
    pub fn text(&self, address: u64) -> String {
        text::clean(&self.bytes(address, 128))
    }

    /// As much as is mapped from `sp` up, within reason.
    pub fn stack(&self, sp: u64) -> Vec<u8> {
        self.bytes(sp, STACK_BYTES)
    }
}
