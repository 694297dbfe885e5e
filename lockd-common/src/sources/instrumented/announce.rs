//! How a process announces its arena to lockd, before its first lock is taken.
//!
//! A uprobe cannot do this, since it must be attached to a file that lockd has not seen yet. So the
//! process maps one anonymous page and unmaps it. The kernel ignores the descriptor and the offset of
//! an anonymous mapping. The process puts one of the values below in the descriptor and the arena's
//! address in the offset, and lockd reads both at the `vm_unmapped_area` tracepoint. With no lockd
//! on the host, nothing happens. The values are positive because valgrind aborts on a descriptor
//! below -1.

/// The arena is new in this process, and every count in it is zero.
pub const OPENED: i32 = 0x6c6b_6401;
/// The process is about to exit. Only the recorder of lockd 0.1 announces this.
pub const CLOSING: i32 = 0x6c6b_6402;
