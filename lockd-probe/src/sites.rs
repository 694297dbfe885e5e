//! The places where lockd may put a uprobe.
//!
//! A site is a one-byte `nop` on x86-64. The kernel emulates that instead of single-stepping it,
//! and cannot patch it into a `call`, which would overwrite the red zone.

use std::arch::naked_asm;

use lockd_common::sources::instrumented::tasks::Report;

use crate::local::{self, Record};

/// The assembly of a `nop` with a SystemTap SDT note of version 3, whose one argument is `$operand`.
macro_rules! sdt_nop {
    ($name:literal, $operand:literal) => {
        concat!(
            "990: nop\n",
            ".pushsection .note.stapsdt, \"\", %note\n",
            ".balign 4\n",
            ".4byte 8, 992f - 991f, 3\n",
            ".asciz \"stapsdt\"\n",
            "991: .8byte 990b, _.stapsdt.base, 0\n",
            ".asciz \"lockd\"\n",
            concat!(".asciz \"", $name, "\"\n"),
            concat!(".asciz \"8@", $operand, "\"\n"),
            "992: .balign 4\n",
            ".popsection\n",
            ".ifndef _.stapsdt.base\n",
            ".pushsection .stapsdt.base, \"aGR\", %progbits, .stapsdt.base, comdat\n",
            ".weak _.stapsdt.base\n",
            ".hidden _.stapsdt.base\n",
            "_.stapsdt.base: .space 1\n",
            ".size _.stapsdt.base, 1\n",
            ".popsection\n",
            ".endif",
        )
    };
}

/// A function whose first instruction is the site.
macro_rules! site {
    ($(#[$doc:meta])* $function:ident($argument:ty), $name:literal) => {
        $(#[$doc])*
        // SAFETY: it runs one `nop`, returns, and adds data to other sections.
        #[unsafe(naked)]
        pub extern "C" fn $function(_: &$argument) {
            cfg_select! {
                target_arch = "x86_64" => {
                    naked_asm!(".cfi_startproc", sdt_nop!($name, "%rdi"), "ret", ".cfi_endproc")
                }
                target_arch = "aarch64" => {
                    naked_asm!(".cfi_startproc", sdt_nop!($name, "x0"), "ret", ".cfi_endproc")
                }
            }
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
#[inline(always)]
pub fn report_if_due() {
    if local::with(|local| local.report_due.get()) {
        report();
    }
}

#[inline(never)]
fn report() {
    local::with(|local| {
        if local.report_due.replace(false)
            && let Some(record) = local.record.get()
        {
            waited(record);
        }
    });
}

/// Whether lockd, or any other tracer, has a uprobe on the sites. The kernel puts a breakpoint in place
/// of the `nop`, so lockd need not write to the process to say that it watches. On aarch64 code may be
/// unreadable, and the answer is always yes.
#[inline(always)]
pub fn is_probed() -> bool {
    const NOP: u8 = 0x90;
    // SAFETY: it is the first byte of a function of this file, and x86-64 can read what it can run.
    !cfg!(target_arch = "x86_64") || unsafe { (waiting as *const u8).read_volatile() } != NOP
}
