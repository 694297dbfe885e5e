//! Where each architecture keeps a system call in its `pt_regs`. The layouts are the ptrace ABI.

use lockd_common::settings::Calls;

pub fn calls() -> Calls {
    Calls {
        number: arch::NUMBER,
        arguments: arch::ARGUMENTS,
        site_argument: arch::ARGUMENTS[0],
        unwinding: arch::UNWINDING,
        futex: libc::SYS_futex as i32,
        mmap: libc::SYS_mmap as i32,
        sched_yield: libc::SYS_sched_yield as i32,
        flock: libc::SYS_flock as i32,
        fcntl: libc::SYS_fcntl as i32,
        write: libc::SYS_write as i32,
        kill: libc::SYS_kill as i32,
        naps: [libc::SYS_nanosleep as i32, libc::SYS_clock_nanosleep as i32],
        close: libc::SYS_close as i32,
        // SAFETY: it has no preconditions.
        page_shift: unsafe { libc::sysconf(libc::_SC_PAGESIZE) }.trailing_zeros(),
    }
}

#[cfg(target_arch = "x86_64")]
mod arch {
    pub const NUMBER: u32 = libc::ORIG_RAX as u32 * 8;
    pub const ARGUMENTS: [u32; 6] = [
        at(libc::RDI),
        at(libc::RSI),
        at(libc::RDX),
        at(libc::R10),
        at(libc::R8),
        at(libc::R9),
    ];

    /// There is no link register.
    pub const UNWINDING: [u32; 4] = [at(libc::RIP), at(libc::RSP), at(libc::RBP), at(libc::RIP)];

    const fn at(register: i32) -> u32 {
        register as u32 * 8
    }
}

#[cfg(target_arch = "aarch64")]
mod arch {
    /// `syscallno`, after x0 to x30, sp, pc, pstate and `orig_x0`.
    pub const NUMBER: u32 = 35 * 8;
    pub const ARGUMENTS: [u32; 6] = [0, 8, 16, 24, 32, 40];
    pub const UNWINDING: [u32; 4] = [32 * 8, 31 * 8, 29 * 8, 30 * 8];
}
