//! The bell: how a process tells lockd where its arena is, before its first lock is taken.
//!
//! A uprobe cannot do this, since it must be attached to a file that lockd has not seen yet. So the
//! process maps one anonymous page and unmaps it. The kernel ignores the descriptor and offset of
//! an anonymous mapping; the bell puts one of these values in the first and the arena's address in
//! the second, and lockd reads both at the `vm_unmapped_area` tracepoint. With no lockd on the
//! host, nothing happens. The values are positive because valgrind aborts on a descriptor below -1.

/// The arena is new in this process, and every count in it is zero.
pub const OPENED: i32 = 0x6c6b_6401;
/// The process is about to exit. Only the recorder of lockd 0.1 rings it.
pub const CLOSING: i32 = 0x6c6b_6402;
