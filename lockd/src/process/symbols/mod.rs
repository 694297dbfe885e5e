//! From addresses to names: symbol tables, DWARF and unwinding.
//!
//! The files are untrusted. They are read with `pread` and never mapped, since a mapped file that
//! its owner truncates would kill the daemon, and nothing larger than a stated limit is read.

mod address_space;
mod binaries;
mod binary;
mod by_file;
mod coverage;
mod debug_files;
pub mod debuginfod;
#[cfg(target_arch = "x86_64")]
mod disassembly;
mod dwarf;
mod places;
mod recent;
pub mod runtime;
mod table;
mod table_layout;
mod unwind;
mod validation;
mod vdso;

pub use address_space::AddressSpace;
pub use binaries::Binaries;
pub use binary::Binary;
pub use by_file::ByFile;
#[cfg(test)]
pub use table::demangle;
pub use unwind::Unwinding;

/// Runs another crate's parser on an untrusted file. If that panics, the file loses its names, and
/// the daemon goes on. The caller must drop whatever the parser could change.
fn contained<T>(parse: impl FnOnce() -> T) -> Option<T> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(parse)).ok()
}
