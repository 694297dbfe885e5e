//! lockd's kernel programs. `cargo xtask build-ebpf` builds them into `lockd/ebpf/lockd.bpf.o`.
//!
//! | Module | Its job | May use |
//! |---|---|---|
//! | [`kernel`] | Helpers, maps in general, and the kernel's own structures | |
//! | [`runtime`] | A language runtime's threads and frames | `kernel` |
//! | [`events`], [`sample`] | What goes to the daemon | the above |
//! | [`state`] | Watched processes and their threads | the above |
//! | [`sleeps`] | Sleeps on a lock, and blame for the thread that ends them | the above |
//! | [`sources`] | One folder for each way to learn of waits | the above |
//! | [`hooks`] | The programs that all sources share | all |
//!
//! Everything in a watched process's memory is untrusted: every loop over it has a fixed bound,
//! and nothing is ever written to it.
#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]
#![allow(
    clippy::needless_borrows_for_generic_args,
    reason = "a key that is passed by value is copied, and the stack has 512 bytes"
)]

mod events;
mod hooks;
mod kernel;
mod runtime;
mod sample;
mod sleeps;
mod sources;
mod state;

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier refuses a program that can get here.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
