//! The memory layouts that lockd's library, kernel programs and daemon share.
//!
//! [`arena`], [`announce`], [`buckets`] and [`notes`] are an interface between separately built
//! programs: a change that an older reader or writer would misread needs a new
//! [`arena::VERSION`], and the daemon must go on reading the old one. The other modules are between
//! the daemon and the kernel programs that it embeds, and may change freely.
//!
//! What belongs to one source of waits is in its folder under [`sources`].
#![no_std]

pub mod absences;
pub mod buckets;
pub mod control;
pub mod cost;
pub mod events;
pub mod losses;
pub mod pid_filter;
pub mod polled;
pub mod process;
pub mod runtime;
pub mod sampler;
pub mod samples;
pub mod scheduling;
pub mod selectors;
pub mod settings;
pub mod shares;
pub mod sleeps;
pub mod source;
pub mod sources;
pub mod survey;
pub mod thread;
pub mod wait;
pub mod waiters;
pub mod wakers;

#[doc(hidden)]
pub use announce as bell;
pub use sources::instrumented::{announce, arena, notes};

/// Declares that any bytes are a valid value of these types.
macro_rules! plain_data {
    ($($layout:ty),*) => {$(
        // SAFETY: each is `repr(C)`, made of integers alone, and has no padding.
        #[cfg(feature = "pod")]
        unsafe impl bytemuck::Zeroable for $layout {}
        // SAFETY: as above.
        #[cfg(feature = "pod")]
        unsafe impl bytemuck::Pod for $layout {}
    )*};
}
pub(crate) use plain_data;
