//! The entry points' assembly, and the caller's frame, on x86-64.

mod epilogue;
mod instruction;

use std::arch::{asm, global_asm};
use std::ptr;

use crate::loader::Module;

/// The call that entered the library. It is valid until that call returns.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Caller {
    /// Where the return address is.
    stack: usize,
    /// The caller's `rbp`, or zero if it is not known.
    frame: usize,
}

impl Caller {
    pub fn return_address(self) -> usize {
        // SAFETY: an entry point or `epilogue` found a return address there, in a live frame.
        unsafe { ptr::with_exposed_provenance::<usize>(self.stack).read() }
    }

    /// The caller's caller, if the caller, which is in `module`, does no more than return.
    pub fn beyond_wrapper(self, module: &Module) -> Option<Self> {
        epilogue::follow(self, |address| module.code_at(address))
    }
}

#[inline(always)]
pub fn thread_pointer() -> usize {
    let pointer;
    // SAFETY: the platform's ABI keeps it there for the life of the thread.
    unsafe {
        asm!("mov {}, fs:0", out(reg) pointer, options(nomem, nostack, preserves_flags, pure))
    };
    pointer
}

/// How far from the thread pointer `crate::latest` is.
#[inline(always)]
pub fn offset_of_latest() -> usize {
    let offset;
    // SAFETY: it reads a constant that the loader has filled in.
    unsafe {
        asm!("mov {}, [rip + lockd_latest@gottpoff]", out(reg) offset, options(nomem, nostack, preserves_flags, pure))
    };
    offset
}

/// The word of a `pthread_spinlock_t` that is free, and of one that has just been taken.
pub const SPIN_FREE: i32 = 1;
pub const SPIN_TAKEN: i32 = 0;

/// The instructions that add a [`Caller`] to these arguments.
macro_rules! pass_caller {
    ($a:ident) => {
        "mov rsi, rsp; mov rdx, rbp"
    };
    ($a:ident $b:ident) => {
        "mov rdx, rsp; mov rcx, rbp"
    };
    ($a:ident $b:ident $c:ident) => {
        "mov rcx, rsp; mov r8, rbp"
    };
}

/// The body of a naked function that goes on to `$target`, with a [`Caller`] as last argument.
macro_rules! enter {
    ($target:path, $($argument:ident)+) => {
        std::arch::naked_asm!(
            ".cfi_startproc",
            $crate::arch::pass_caller!($($argument)+),
            "jmp {target}",
            ".cfi_endproc",
            target = sym $target,
        )
    };
}

/// The body of a naked function of up to four arguments. It calls `$before` with them, then the
/// function that this returns, then `$after` with the result, the second argument and a [`Caller`].
macro_rules! surround {
    ($before:path, $after:path) => {
        std::arch::naked_asm!(
            ".cfi_startproc",
            "sub rsp, 40",
            ".cfi_adjust_cfa_offset 40",
            "mov [rsp], rdi; mov [rsp + 8], rsi; mov [rsp + 16], rdx; mov [rsp + 24], rcx",
            "call {before}",
            "mov rdi, [rsp]; mov rsi, [rsp + 8]; mov rdx, [rsp + 16]; mov rcx, [rsp + 24]",
            "call rax",
            "mov edi, eax; mov rsi, [rsp + 8]",
            "add rsp, 40",
            ".cfi_adjust_cfa_offset -40",
            $crate::arch::pass_caller!(result second),
            "jmp {after}",
            ".cfi_endproc",
            before = sym $before,
            after = sym $after,
        )
    };
}

/// Defines a symbol that goes on to `$target`. `$directive` says who sees it.
macro_rules! alias {
    ($name:literal, $directive:expr, $target:path) => {
        std::arch::global_asm!(
            concat!(".pushsection .text.", $name, ", \"ax\", @progbits"),
            concat!(".globl ", $name, "; .type ", $name, ", @function"),
            $directive,
            concat!($name, ": .cfi_startproc; jmp {target}; .cfi_endproc"),
            concat!(".size ", $name, ", . - ", $name),
            ".popsection",
            target = sym $target,
        );
    };
}

pub(crate) use {alias, enter, pass_caller, surround};

// Stable Rust reaches a shared object's thread-locals through `__tls_get_addr`. After a `dlopen`,
// the loader's version may call `malloc`, which may take a lock and lead back here. A preloaded
// library's block is at a fixed distance from the thread pointer, so this private version adds
// that distance, which it learns from one variable in the initial-exec model.
global_asm!(
    ".pushsection .text.__tls_get_addr, \"ax\", @progbits",
    ".globl __tls_get_addr; .hidden __tls_get_addr; .type __tls_get_addr, @function",
    ".p2align 5",
    "__tls_get_addr: .cfi_startproc",
    "movq %fs:0, %rax",
    "addq lockd_latest@gottpoff(%rip), %rax",
    "addq 8(%rdi), %rax",
    "subq $lockd_latest@dtpoff, %rax",
    "ret",
    ".cfi_endproc",
    ".size __tls_get_addr, . - __tls_get_addr",
    ".popsection",
    options(att_syntax),
);
