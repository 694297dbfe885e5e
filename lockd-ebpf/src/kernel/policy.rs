//! What the daemon may change while the programs run.

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use lockd_common::process::Policy;

#[map]
static POLICY: Array<Policy> = Array::with_max_entries(1, 0);

/// Whether lockd has a CPU budget.
#[inline(always)]
pub fn is_surveyed() -> bool {
    POLICY.get(0).is_some_and(|policy| policy.is_surveyed != 0)
}
