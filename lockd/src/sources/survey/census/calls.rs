//! What a thread's system call says of its sleep.

use lockd_common::sources::futex::is_wait;
use lockd_common::survey::{Activity, Sighting};

use crate::model::census::Sleep;
use crate::process::memory::Memory;

const LISTENING: &[i64] = &[
    libc::SYS_accept,
    libc::SYS_accept4,
    libc::SYS_epoll_pwait,
    libc::SYS_epoll_pwait2,
    libc::SYS_io_getevents,
    libc::SYS_io_uring_enter,
    libc::SYS_msgrcv,
    libc::SYS_restart_syscall,
    libc::SYS_rt_sigsuspend,
    libc::SYS_rt_sigtimedwait,
    libc::SYS_semop,
    libc::SYS_semtimedop,
    libc::SYS_wait4,
    libc::SYS_waitid,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_epoll_wait,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_pause,
];
const POLLS: &[i64] = &[
    libc::SYS_ppoll,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_poll,
];
const SELECTS: &[i64] = &[
    libc::SYS_pselect6,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_select,
];
/// Their first argument is a descriptor.
const TRANSFERS: [i64; 14] = [
    libc::SYS_accept,
    libc::SYS_accept4,
    libc::SYS_connect,
    libc::SYS_read,
    libc::SYS_readv,
    libc::SYS_recvfrom,
    libc::SYS_recvmsg,
    libc::SYS_recvmmsg,
    libc::SYS_sendfile,
    libc::SYS_sendmsg,
    libc::SYS_sendmmsg,
    libc::SYS_sendto,
    libc::SYS_write,
    libc::SYS_writev,
];

/// For a thread that has been woken and has not run yet, that of the sleep which it is leaving.
pub fn sleep_of(thread: &Sighting) -> Sleep {
    let (call, [first, second, ..]) = (i64::from(thread.call), thread.arguments);
    match thread.activity() {
        Activity::Suspended => Sleep::Stopped,
        Activity::Blocked => Sleep::Disk,
        Activity::Running => Sleep::None,
        _ if call == libc::SYS_futex && is_wait(second as u32) => Sleep::Signal,
        _ if call == libc::SYS_futex_waitv => Sleep::Signal,
        _ if [libc::SYS_nanosleep, libc::SYS_clock_nanosleep].contains(&call) => Sleep::Nap,
        _ if LISTENING.contains(&call) => Sleep::Listening,
        _ if SELECTS.contains(&call) && first as u32 == 0 => Sleep::Nap,
        _ if SELECTS.contains(&call) => Sleep::Listening,
        _ if POLLS.contains(&call) => match second {
            0 => Sleep::Nap,
            1 => Sleep::Io,
            _ => Sleep::Listening,
        },
        _ if TRANSFERS.contains(&call) => Sleep::Io,
        Activity::Asleep => Sleep::Io,
        _ => Sleep::None,
    }
}

/// The one descriptor that a sleeping thread waits for.
pub fn descriptor_of(thread: &Sighting, memory: &Memory) -> Option<u32> {
    let (call, [first, second, ..]) = (i64::from(thread.call), thread.arguments);
    if POLLS.contains(&call) && second == 1 {
        return memory.u32(first);
    }
    TRANSFERS.contains(&call).then_some(first as u32)
}
