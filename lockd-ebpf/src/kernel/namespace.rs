//! A task's ids in nested PID namespaces.

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;

use super::bpf::{self, field, typed_field};
use super::global::global;
use super::maps;
use super::settings::setting;

/// The kernel's limit on their nesting.
const MAX_PID_NS_LEVEL: usize = 32;

/// The address of the daemon's, once a task has been found in it.
#[map]
static OWN_NAMESPACE: Array<u64> = Array::with_max_entries(1, 0);

/// The `struct upid` of a `struct pid` at one level of namespaces. It has the id, and then the namespace.
#[inline(always)]
pub fn id_at(ids: u64, level: u32) -> u64 {
    // The mask changes nothing. Linux 6.1 adds only what is bounded to a pointer, and no product is.
    let within = level.wrapping_mul(setting!(offsets.upid_size)) & 0xfff;
    ids + u64::from(setting!(offsets.pid_numbers)) + u64::from(within)
}

/// A task's id in the daemon's namespace, which is not the initial one. Zero if it has none there.
///
/// Every switch asks this twice, so a task of the host's takes no helper call, and one beside the daemon takes one.
#[inline(never)]
pub fn id_in_own(task: u64) -> u32 {
    let innermost = || {
        let task = Some(task).filter(|&task| task != 0)?;
        let ids =
            Some(typed_field(task, setting!(offsets.task_thread_pid))).filter(|&ids| ids != 0)?;
        let level =
            Some(typed_field(ids, setting!(offsets.pid_level))).filter(|&level| level != 0)?;
        let [id, namespace] = bpf::pair(id_at(ids, level));
        Some(match OWN_NAMESPACE.get(0) == Some(&namespace) {
            true => id,
            false => search(bpf::blur(ids), level.into()),
        })
    };
    innermost().unwrap_or(0) as u32
}

global! {
    /// The same at any of the `levels` of a `struct pid`.
    search_namespaces = fn search(; ids, levels) {
        let mut found = 0;
        bpf::repeat((levels as usize).min(MAX_PID_NS_LEVEL), |below| {
            let at = id_at(ids, below as u32 + 1);
            let [_, namespace] = bpf::pair(at);
            if field::<u32>(namespace, setting!(offsets.pid_namespace_inum)) != setting!(pid_namespace) {
                return Some(());
            }
            *maps::borrow(OWN_NAMESPACE.get_ptr_mut(0))? = namespace;
            found = at;
            None
        });
        field::<u32>(bpf::opaque(found as usize) as u64, 0).into()
    }
}
