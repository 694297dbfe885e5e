//! What the recorder asks of the system. Only [`now`] and [`tid`] are used after start-up.
//!
//! System calls bypass libc's wrappers, which a program may have replaced with code that takes
//! locks, and they leave `errno` as it was.

use libc::c_long;

/// Returns the call's result, or the error number.
fn syscall(number: c_long, [a, b, c, d, e, f]: [c_long; 6]) -> Result<c_long, i32> {
    // SAFETY: `errno` is valid for the life of the thread. The callers in this module pass calls
    // that touch no memory but the recorder's own.
    unsafe {
        let errno = libc::__errno_location();
        let saved = *errno;
        let result = libc::syscall(number, a, b, c, d, e, f);
        let error = errno.replace(saved);
        if result == -1 { Err(error) } else { Ok(result) }
    }
}

/// Nanoseconds of `CLOCK_MONOTONIC`, the clock of `bpf_ktime_get_ns`.
#[inline]
pub fn now() -> u64 {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: `time` is a valid place to write to, and this clock cannot fail.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time) };
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

pub fn pid() -> u64 {
    syscall(libc::SYS_getpid, [0; 6]).unwrap_or(0) as u64
}

/// The thread's id, with no system call. libc encodes its cached copy of that id in the id of the
/// thread's CPU clock.
pub fn tid() -> Option<u64> {
    let mut clock = 0;
    // SAFETY: the thread is this one, and `clock` is a valid place to write to.
    let known = unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &mut clock) } == 0;
    known.then_some(!(clock >> 3) as u64)
}

fn map(bytes: usize, protection: i32, descriptor: i32, offset: usize) -> Option<usize> {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    let arguments = [
        0,
        bytes as c_long,
        protection.into(),
        flags.into(),
        descriptor.into(),
        offset as c_long,
    ];
    syscall(libc::SYS_mmap, arguments)
        .ok()
        .map(|address| address as usize)
}

/// Reserves zeroed memory that becomes resident a page at a time, even under `mlockall`.
pub fn reserve(bytes: usize) -> Option<usize> {
    let address = map(bytes, libc::PROT_NONE, -1, 0)?;
    let on_range = |call, value: i32| {
        syscall(
            call,
            [address as c_long, bytes as c_long, value.into(), 0, 0, 0],
        )
    };
    // The next calls only save memory, so a refusal does no harm.
    let _ = on_range(libc::SYS_madvise, libc::MADV_NOHUGEPAGE);
    if on_range(libc::SYS_madvise, libc::MADV_DONTNEED) == Err(libc::EINVAL) {
        // `mlockall` has locked the range, and would make all of it resident once it is writable.
        let _ = on_range(libc::SYS_munlock, 0);
    }
    if on_range(libc::SYS_mprotect, libc::PROT_READ | libc::PROT_WRITE).is_err() {
        // SAFETY: the address has not left this function.
        unsafe { unmap(address, bytes) };
        return None;
    }
    Some(address)
}

/// # Safety
///
/// The range came from this module and nothing refers to it.
pub unsafe fn unmap(address: usize, bytes: usize) {
    let _ = syscall(
        libc::SYS_munmap,
        [address as c_long, bytes as c_long, 0, 0, 0, 0],
    );
}

/// Tells lockd where the arena is. `event` is a constant of [`lockd_common::announce`].
pub fn announce(event: i32, arena: usize) {
    if let Some(page) = map(1, libc::PROT_NONE, event, arena) {
        // SAFETY: the address has not left this function.
        unsafe { unmap(page, 1) };
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_threads_id_is_the_kernels() {
        // SAFETY: it has no preconditions.
        let agrees = || super::tid() == Some(unsafe { libc::gettid() } as u64);
        assert!(agrees() && std::thread::spawn(agrees).join().unwrap());
    }
}
