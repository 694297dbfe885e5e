//! What the kernel programs cost.

/// One run in so many is timed. It is a prime, so that it keeps step with no program.
pub const TIMED_EVERY: u64 = 61;

/// What the kernel takes to call a hook, which the hook cannot time.
pub const HOOK_CALL_NS: u64 = 30;
/// What a uprobe's trap takes of its thread's time. No program can time that.
pub const PROBE_HIT_NS: u64 = 2000;

/// What has been spent on one CPU.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Cost {
    /// The runs of hooks since one was timed.
    pub untimed: u64,
    /// When the run began that is being timed, or zero.
    pub started: u64,
    /// The estimate of all runs.
    pub hooks_ns: u64,
    /// How often a uprobe has fired.
    pub probe_hits: u64,
}

crate::plain_data!(Cost);
