//! The places where lockd may put a uprobe.
//!
//! A site is a one-byte `nop` on x86-64. The kernel emulates that instead of single-stepping it,
//! and cannot patch it into a `call`, which would overwrite the red zone.

use std::arch::asm;

use lockd_common::sources::instrumented::tasks::Report;

use crate::local::{self, Record};

/// A `nop` with a SystemTap SDT note of version 3, whose one argument is in `$register`.
macro_rules! sdt_nop {
    ($name:literal, $register:tt, $operand:literal, $value:expr) => {
        // SAFETY: it runs one `nop` and adds data to other sections. It is not `nomem`, so the
        // stores to the record are made before the probe reads them.
        unsafe {
            asm!(
                "990: nop",
                ".pushsection .note.stapsdt, \"\", %note",
                ".balign 4",
                ".4byte 8, 992f - 991f, 3",
                ".asciz \"stapsdt\"",
                "991: .8byte 990b, _.stapsdt.base, 0",
                ".asciz \"lockd\"",
                concat!(".asciz \"", $name, "\""),
                concat!(".asciz \"8@", $operand, "\""),
                "992: .balign 4",
                ".popsection",
                ".ifndef _.stapsdt.base",
                ".pushsection .stapsdt.base, \"aGR\", %progbits, .stapsdt.base, comdat",
                ".weak _.stapsdt.base",
                ".hidden _.stapsdt.base",
                "_.stapsdt.base: .space 1",
                ".size _.stapsdt.base, 1",
                ".popsection",
                ".endif",
                in($register) $value,
                options(readonly, nostack, preserves_flags),
            )
        }
    };
}

macro_rules! site {
    ($(#[$doc:meta])* $function:ident($argument:ty), $name:literal) => {
        $(#[$doc])*
        #[inline(never)]
        pub fn $function(argument: &$argument) {
            let argument = std::ptr::from_ref(argument);
            #[cfg(target_arch = "x86_64")]
            sdt_nop!($name, "rdi", "%rdi", argument);
            #[cfg(target_arch = "aarch64")]
            sdt_nop!($name, "x0", "x0", argument);
        }
    };
}

site! {
    /// The thread has been spinning for a while, and still is.
    waiting(Record), "waiting"
}

site! {
    /// A long wait has ended, and so has the critical section that followed it.
    waited(Record), "waited"
}

site! {
    /// A task's wait or hold has ended, and is a sample.
    task(Report), "task"
}

/// Reports the thread's last wait to the kernel, if it was long and has not been reported.
#[inline(never)]
pub fn report_if_due() {
    local::with(|local| {
        if local.report_due.replace(false)
            && let Some(record) = local.record.get()
        {
            waited(record);
        }
    });
}
