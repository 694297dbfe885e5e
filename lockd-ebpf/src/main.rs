//! lockd's kernel programs. `cargo xtask build-ebpf` builds them into `lockd/ebpf/lockd.bpf.o`.
//!
//! Everything in a watched process's memory is untrusted: every loop over it has a fixed bound,
//! and nothing is ever written to it.
#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]

mod arena;
mod bpf;
mod control;
mod futex;
mod holder;
mod lifecycle;
mod maps;
mod notice;
mod process;
mod quota;
mod release;
mod sample;
mod selectors;
mod sieve;
mod switch;
mod task;
mod waiter;

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier refuses a program that can get here.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
