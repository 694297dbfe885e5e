//! Names a kernel function for the daemon, which then needs neither `/proc/kallsyms` nor the right to
//! see its addresses.

use core::ffi::c_void;

use aya_ebpf::helpers::generated::bpf_snprintf;
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use lockd_common::sources::kernel_lock::Symbol;

use crate::state::requests::Request;

/// The answer to the last request, under zero.
#[map]
static KERNEL_SYMBOL: HashMap<u64, Symbol> = HashMap::with_max_entries(1, 0);
static FORMAT: [u8; 4] = *b"%ps\0";

#[unsafe(no_mangle)]
#[unsafe(link_section = "raw_tp")]
extern "C" fn name_kernel_function(context: *mut c_void) -> i32 {
    let (mut address, mut name) = (Request::new(context).value::<0>(), Symbol::default());
    let (into, room) = (name.as_mut_ptr().cast(), size_of::<Symbol>() as u32);
    // SAFETY: the helper writes no more than it is told, and the format takes one word.
    unsafe { bpf_snprintf(into, room, FORMAT.as_ptr().cast(), &raw mut address, 8) };
    KERNEL_SYMBOL.insert(0, &name, 0).is_ok().into()
}
