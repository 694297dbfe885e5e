//! What the kernel programs send through the ring buffer. Each event starts with a [`Header`].

use crate::process::Image;
use crate::selectors::ExeKey;
use crate::source::SourceId;

/// An [`Arrival`]: the kernel watches this image.
pub const ARRIVED: u32 = 1;
/// A header alone: the image has mapped or unmapped code.
pub const REMAPPED: u32 = 3;
/// A [`Departure`]: the image has exited or executed another.
pub const ENDED: u32 = 4;
/// A header without an image: some process moved to another cgroup.
pub const CGROUP_CHANGED: u32 = 5;

/// The start of every event.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Header {
    /// The source that is to decode the rest, or [`SourceId::NONE`] for the events of this module
    /// and of [`samples`](crate::samples).
    pub source: SourceId,
    /// Which of that source's events it is.
    pub kind: u32,
    /// Whose.
    pub image: Image,
}

/// A new image, with what the daemon needs to know if the process is gone when this is read.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Arrival {
    /// [`ARRIVED`].
    pub header: Header,
    /// Its [`parent`](crate::process::Process::parent).
    pub parent: Image,
    /// The process's flags.
    pub flags: u64,
    /// The executable.
    pub file: ExeKey,
    /// The executable's file name, up to a zero byte.
    pub executable: [u8; 128],
}

/// The end of an image.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Departure {
    /// [`ENDED`].
    pub header: Header,
    /// When it ended.
    pub at: u64,
    /// [`Process::exited_cpu_ns`](crate::process::Process::exited_cpu_ns).
    pub cpu_ns: u64,
    /// [`Process::sleep_entries`](crate::process::Process::sleep_entries).
    pub sleep_entries: u64,
}

crate::plain_data!(Header, Arrival, Departure);
