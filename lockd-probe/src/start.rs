//! The recorder's constructor and destructor.
//!
//! A program may install a seccomp filter at any time after `main` begins. So every system call
//! that the recorder needs is made here: before `main`, or inside `dlopen`.

use crate::arena::Arena;
use crate::{fork, thread_exit};

/// 101 is the earliest priority that programs may use, so this precedes their own constructors.
#[used]
#[unsafe(link_section = ".init_array.00101")]
static CONSTRUCTOR: extern "C" fn() = {
    extern "C" fn start() {
        Arena::get();
        thread_exit::create_key();
        // SAFETY: the handler is a plain function. If the call fails, for want of memory, a forked
        // child goes unprofiled.
        unsafe { libc::pthread_atfork(None, None, Some(fork::restart_in_child)) };
    }
    start
};

#[used]
#[unsafe(link_section = ".fini_array.00101")]
static DESTRUCTOR: extern "C" fn() = thread_exit::delete_key;

/// A C linker takes from a static library only the objects that something refers to. Every
/// program that records a lock has a call to this function, which refers to both hooks.
pub fn keep_constructor() {
    std::hint::black_box((&CONSTRUCTOR, &DESTRUCTOR));
}
