//! Reads a whole hash map in a few system calls. aya takes two for each entry.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use bytemuck::Pod;

use super::syscall::{Command, bpf};

/// A batch must have room for a whole bucket, and those have a few entries.
const ENTRIES: usize = 128;

/// The part of `bpf_attr` for batches.
#[derive(Default)]
#[repr(C)]
struct Request {
    /// The addresses of the bucket to start at, or zero, and of where to say the next.
    from: u64,
    next: u64,
    keys: u64,
    values: u64,
    count: u32,
    map: u32,
    flags: [u64; 2],
}

/// Every entry that stays in the map meanwhile comes once.
///
/// # Safety
///
/// `map` is a hash map, not one for each CPU, whose keys and values have the sizes of `K` and `V`.
pub unsafe fn entries<K: Pod, V: Pod>(map: BorrowedFd) -> io::Result<Vec<(K, V)>> {
    let (mut keys, mut values) = (
        Vec::<K>::with_capacity(ENTRIES),
        Vec::<V>::with_capacity(ENTRIES),
    );
    let (mut all, mut bucket, mut from) = (Vec::new(), 0u32, 0);
    let bucket = (&raw mut bucket).expose_provenance() as u64;
    loop {
        let mut request = Request {
            from,
            next: bucket,
            keys: keys.as_mut_ptr().expose_provenance() as u64,
            values: values.as_mut_ptr().expose_provenance() as u64,
            count: ENTRIES as u32,
            map: map.as_raw_fd() as u32,
            ..Request::default()
        };
        // SAFETY: the kernel writes a bucket's number, and at most `count` keys and values, for which there is room.
        let error = unsafe { bpf(Command::MapLookupBatch, &mut request) }.err();
        // That one says that this is the last batch.
        let is_last = error
            .as_ref()
            .is_some_and(|error| error.kind() == io::ErrorKind::NotFound);
        if let Some(error) = error.filter(|_| !is_last) {
            return Err(error);
        }
        // SAFETY: it has written so many, and any bytes are valid.
        unsafe {
            keys.set_len(request.count as usize);
            values.set_len(request.count as usize);
        }
        all.extend(keys.drain(..).zip(values.drain(..)));
        if is_last {
            return Ok(all);
        }
        from = bucket;
    }
}
