//! Tells whether `--all`, `--exe` or `--cgroup` selects a process that is starting. Only the daemon writes
//! these maps.

use aya_ebpf::helpers::generated::bpf_probe_read_kernel_str;
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use lockd_common::process::{BY_NAME, SELECTED, STICKY};
use lockd_common::selectors::{
    ANY_NAME, CGROUP_ROOT, CGROUP_SELECTED, ExeKey, KEYS, ShortName, hash_path,
};
use lockd_common::settings::ABSENT;

use crate::kernel::bpf::{self, field};
use crate::kernel::maps;
use crate::kernel::settings::setting;
use crate::kernel::task::Task;

const MAX_CGROUP_DEPTH: usize = 64;
const MAX_NAME_BYTES: usize = 255;

#[map]
static EXES: HashMap<ExeKey, u8> = HashMap::with_max_entries(KEYS, 0);
#[map]
static EXE_NAMES: HashMap<ShortName, u8> = HashMap::with_max_entries(KEYS, 0);
#[map]
static CGROUPS: HashMap<u64, u8> = HashMap::with_max_entries(KEYS, 0);

/// The flags that the task earns by the program that it has just executed.
#[inline(never)]
pub fn by_executable(task: Task) -> u64 {
    if EXE_NAMES.get_ptr(ANY_NAME).is_some() || EXES.get_ptr(task.executable_key()).is_some() {
        SELECTED
    // A task is named after the path that it executed, which may be a link to the file.
    } else if has_selected_name(task.executable_name()) || has_selected_name(task.name()) {
        SELECTED | BY_NAME
    } else {
        0
    }
}

#[inline(always)]
fn has_selected_name(address: u64) -> bool {
    let mut name = ShortName::default();
    // SAFETY: the helper checks the address, and writes within the buffer.
    unsafe {
        bpf_probe_read_kernel_str(name.as_mut_ptr().cast(), name.len() as u32, address as _);
    }
    EXE_NAMES.get_ptr(name).is_some()
}

/// The flags that the task earns by its cgroup.
#[inline(never)]
pub fn by_cgroup(task: Task) -> u64 {
    if setting!(offsets.cgroup_ancestors) == ABSENT {
        return 0;
    }
    let cgroup = task.cgroup();
    let depth = field::<u32>(cgroup, setting!(offsets.cgroup_level)) as usize;
    let (mut hash, mut flags) = (bpf::unknown_zero(), 0);
    bpf::repeat(depth.min(MAX_CGROUP_DEPTH) + 1, |level| {
        let ancestor = field(
            cgroup + 8 * level as u64,
            setting!(offsets.cgroup_ancestors),
        );
        hash = extend(hash, field(ancestor, setting!(offsets.cgroup_kn)));
        if is(hash, CGROUP_SELECTED) {
            flags = SELECTED | STICKY;
        }
        Some(())
    });
    bpf::opaque(flags as usize) as u64
}

/// The hash of the path to a cgroup's directory, given its parent's. Zero above any root.
#[inline(never)]
fn extend(mut hash: u64, directory: u64) -> u64 {
    let id = field(directory, setting!(offsets.kernfs_node_id));
    if is(id, CGROUP_ROOT) {
        return id;
    } else if hash == 0 {
        return 0;
    }
    hash = hash_path(hash, b'/');
    let name: u64 = field(directory, setting!(offsets.kernfs_node_name));
    bpf::repeat(MAX_NAME_BYTES, |index| {
        let byte = Some(field::<u8>(name, index as u32)).filter(|&byte| byte != 0)?;
        hash = hash_path(hash, byte);
        Some(())
    });
    hash
}

#[inline(always)]
fn is(key: u64, role: u8) -> bool {
    maps::borrow(CGROUPS.get_ptr_mut(key)).is_some_and(|roles| *roles & role != 0)
}
