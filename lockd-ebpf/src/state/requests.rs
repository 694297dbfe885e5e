//! The arguments of a program that the daemon runs. See `lockd_common::control`.
//!
//! Interrupts are on in such a program, so it must not use a CPU's working space. aya's macro would
//! drop its result, so it is declared by hand, in the section `raw_tp`.

use core::ffi::c_void;

use aya_ebpf::programs::RawTracePointContext;
use lockd_common::process::{Image, Process};

use super::processes;

pub struct Request(RawTracePointContext);

impl Request {
    #[inline(always)]
    pub fn new(context: *mut c_void) -> Self {
        Self(RawTracePointContext::new(context))
    }

    #[inline(always)]
    pub fn kind(&self) -> u64 {
        self.0.arg(0)
    }

    #[inline(always)]
    pub fn image(&self) -> Image {
        Image {
            pid: self.0.arg(1),
            since: self.0.arg(2),
        }
    }

    #[inline(always)]
    pub fn value<const N: usize>(&self) -> u64 {
        self.0.arg(3 + N)
    }

    /// The process, if it still runs the image.
    #[inline(always)]
    pub fn process<'a>(&self) -> Option<&'a mut Process> {
        let image = self.image();
        processes::entry(image.pid as u32).filter(|process| process.image.since == image.since)
    }
}
