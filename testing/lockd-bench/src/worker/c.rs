//! The Rust side of the contenders in `peers.c`.

use std::ffi::c_void;

use crate::contender::{Contender, Load, PLACEMENTS, Stats};

/// `struct loops` in `loops.h`.
#[repr(C)]
struct Loops {
    create: extern "C" fn() -> *mut c_void,
    pairs: [unsafe extern "C" fn(*mut c_void, u64); PLACEMENTS],
    timed: unsafe extern "C" fn(*mut c_void, &Load) -> Stats,
    counted: unsafe extern "C" fn(*mut c_void, &Load) -> Stats,
    counter: unsafe extern "C" fn(*mut c_void) -> u64,
}

macro_rules! contenders {
    ($($name:literal => $loops:ident;)*) => {
        // SAFETY: `CONTENDER` defines each of these as a constant `struct loops`.
        unsafe extern "C" {
            $(safe static $loops: Loops;)*
        }

        pub fn contender(name: &str) -> Option<Box<dyn Contender>> {
            let loops = match name {
                $($name => &$loops,)*
                _ => return None,
            };
            Some(Box::new(Peer { loops, lock: (loops.create)() }))
        }
    };
}

contenders! {
    "ck-tas" => ck_tas_loops;
    "ck-ttas" => ck_ttas_loops;
    "ck-ticket" => ck_ticket_loops;
    "ck-mcs" => ck_mcs_loops;
    "ck-anderson" => ck_anderson_loops;
    "ck-clh" => ck_clh_loops;
    "pthread" => libc_mutex_loops;
}

struct Peer {
    loops: &'static Loops,
    /// Made by `loops.create`, and never freed.
    lock: *mut c_void,
}

// SAFETY: the pointer is to a lock, and to a counter that the loops touch only under that lock.
unsafe impl Sync for Peer {}

impl Contender for Peer {
    fn pairs(&self, placement: usize, count: u64) {
        // SAFETY: the lock belongs to these loops.
        unsafe { (self.loops.pairs[placement])(self.lock, count) }
    }

    fn timed(&self, load: &Load) -> Stats {
        // SAFETY: the lock belongs to these loops, and has room for `MAX_THREADS`.
        unsafe { (self.loops.timed)(self.lock, load) }
    }

    fn counted(&self, load: &Load) -> Stats {
        // SAFETY: as in `timed`.
        unsafe { (self.loops.counted)(self.lock, load) }
    }

    fn counter(&mut self) -> u64 {
        // SAFETY: the lock belongs to these loops, and none of them is running.
        unsafe { (self.loops.counter)(self.lock) }
    }
}
