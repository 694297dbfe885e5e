//! Intel's restricted transactional memory.

use super::{Abort, Transactions};

/// Intel's RTM, where the CPU reports it and does not also report that it always aborts.
#[derive(Debug)]
pub enum Rtm {}

#[cfg(all(target_arch = "x86_64", not(loom), not(simulated)))]
mod instructions {
    use std::arch::asm;
    use std::arch::x86_64::__cpuid_count;
    use std::sync::atomic::AtomicU8;
    use std::sync::atomic::Ordering::Relaxed;

    use super::{Abort, Rtm, Transactions};

    /// The status that `xbegin` leaves alone. An abort replaces it with the bits below.
    const STARTED: u32 = u32::MAX;
    const EXPLICIT: u32 = 1;
    const CONFLICT: u32 = 1 << 2;
    const CAPACITY: u32 = 1 << 3;
    /// The operands of `xabort`, which come back in the top byte.
    const BUSY: u32 = 0xff;
    const NESTED: u32 = 0xfd;

    fn cause(status: u32) -> Abort {
        match (status & EXPLICIT != 0, status >> 24) {
            (true, BUSY) => Abort::Busy,
            (true, NESTED) => Abort::Nested,
            _ if status & CAPACITY != 0 => Abort::Capacity,
            _ if status & CONFLICT != 0 => Abort::Conflict,
            _ => Abort::Other,
        }
    }

    #[cold]
    fn detect() -> bool {
        /// In leaf 7 of `cpuid`. Microcode that turns RTM off may set it, and leave RTM's own bit.
        const ALWAYS_ABORTS: u32 = 1 << 11;
        is_x86_feature_detected!("rtm") && __cpuid_count(7, 0).edx & ALWAYS_ABORTS == 0
    }

    // SAFETY: the CPU keeps the promise. No block is `nomem`, so the compiler moves no access across one.
    unsafe impl Transactions for Rtm {
        #[inline]
        fn is_available() -> bool {
            /// Zero until it is known, and then one more than the answer.
            static KNOWN: AtomicU8 = AtomicU8::new(0);
            if KNOWN.load(Relaxed) == 0 {
                KNOWN.store(1 + u8::from(detect()), Relaxed);
            }
            KNOWN.load(Relaxed) == 2
        }

        #[inline]
        fn is_active() -> bool {
            let mut active = 0_u8;
            if Self::is_available() {
                // SAFETY: the CPU has the instruction.
                unsafe { asm!("xtest", "setnz {}", out(reg_byte) active, options(nostack)) };
            }
            active != 0
        }

        #[inline]
        unsafe fn begin() -> Result<(), Abort> {
            let mut status = STARTED;
            // SAFETY: the CPU has the instruction. An abort resumes at the label, with all as it was
            // but the status, so to the compiler the block ends once.
            unsafe { asm!("xbegin 2f", "2:", inout("eax") status, options(nostack)) };
            match status {
                STARTED => Ok(()),
                status => Err(cause(status)),
            }
        }

        #[inline]
        unsafe fn commit() {
            // SAFETY: by the caller's promise.
            unsafe { asm!("xend", options(nostack)) };
        }

        #[inline]
        unsafe fn abort(cause: Abort) -> ! {
            // SAFETY: in a transaction, the first instruction does not return.
            unsafe {
                if cause == Abort::Busy {
                    asm!("xabort {}", "ud2", const BUSY, options(noreturn, nostack));
                }
                asm!("xabort {}", "ud2", const NESTED, options(noreturn, nostack));
            }
        }
    }

    #[test]
    fn a_status_is_read_as_intel_defines_it() {
        let statuses = [0xff00_0001, 0xfd00_0001, 0b0110, 0b1100, 0, 0x0100_0001];
        let causes = [
            Abort::Busy,
            Abort::Nested,
            Abort::Conflict,
            Abort::Capacity,
            Abort::Other,
            Abort::Other,
        ];
        assert_eq!(statuses.map(cause), causes);
    }
}

// SAFETY: no transaction begins.
#[cfg(not(all(target_arch = "x86_64", not(loom), not(simulated))))]
unsafe impl Transactions for Rtm {
    fn is_available() -> bool {
        false
    }

    fn is_active() -> bool {
        false
    }

    unsafe fn begin() -> Result<(), Abort> {
        Err(Abort::Other)
    }

    unsafe fn commit() {
        unreachable!("no transaction is active")
    }

    unsafe fn abort(_: Abort) -> ! {
        unreachable!("no transaction is active")
    }
}
