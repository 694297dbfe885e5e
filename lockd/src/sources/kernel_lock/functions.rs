//! The kernel's part of a stack.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;
use lockd_common::process::Image;
use lockd_common::sources::kernel_lock::Symbol;

use crate::bpf::{Control, Object, Table};
use crate::model::{Code, Domain, Frame, Location, Trace, text};

pub const CONTROL: &str = "name_kernel_function";

/// The starts of the names of the functions that take and release locks, and that those call.
const LOCKING: [&str; 15] = [
    "bpf_",
    "traceiter_",
    "schedule",
    "try_to_wake_up",
    "wake_up_",
    "mutex_",
    "rt_mutex_",
    "rwsem_",
    "down_",
    "up_",
    "percpu_down_",
    "percpu_up_",
    "percpu_rwsem_",
    "mmap_read_",
    "mmap_write_",
];
/// Those that enter the kernel.
const ENTRY: [&str; 5] = [
    "entry_SYSCALL",
    "do_syscall_",
    "x64_sys_call",
    "asm_",
    "el0",
];

/// The names of the return addresses met so far. The kernel's code bounds their number.
#[derive(Default)]
struct Kernel(Mutex<HashMap<u64, String>>);

impl Kernel {
    fn names(&self) -> MutexGuard<'_, HashMap<u64, String>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Code for Kernel {
    fn function(&self, address: u64) -> Option<String> {
        self.names().get(&address).cloned()
    }

    fn call_site(&self, address: u64) -> String {
        self.function(address).unwrap_or_default()
    }

    fn is_runtime(&self, _: u64) -> bool {
        true
    }

    fn frames(&self, address: u64) -> Vec<Frame> {
        vec![Frame {
            module: "[kernel]".into(),
            domain: Domain::Kernel,
            ..Frame::placeholder(&self.call_site(address))
        }]
    }
}

pub struct Functions {
    control: Control,
    answer: Table<u64, Symbol>,
    kernel: Arc<Kernel>,
}

impl Functions {
    pub fn take(object: &mut Object) -> Result<Self> {
        Ok(Self {
            control: object.control(CONTROL)?,
            answer: Table::take(object, "KERNEL_SYMBOL")?,
            kernel: Arc::default(),
        })
    }

    /// From the function that takes or releases the lock, out to the system call or the fault.
    pub fn locate(&self, image: Image, addresses: &[u64]) -> Vec<Location> {
        let names: Vec<String> = addresses
            .iter()
            .map(|&address| self.name(image, address))
            .collect();
        let is_among = |starts: &[&str], name: &String| {
            let name = name.trim_start_matches('_');
            starts.iter().any(|start| name.starts_with(start))
        };
        let inner = names.iter().rposition(|name| is_among(&LOCKING, name));
        let outer = addresses
            .iter()
            .zip(&names)
            .skip(inner.map_or(0, |last| last + 1));
        let locate = |(&address, _)| Location {
            code: Some(self.kernel.clone()),
            address,
        };
        outer
            .filter(|(_, name)| !is_among(&ENTRY, name))
            .map(locate)
            .collect()
    }

    pub fn innermost(&self, trace: &Trace) -> Option<String> {
        self.kernel.function(trace.first()?.address)
    }

    fn name(&self, image: Image, address: u64) -> String {
        let ask = || {
            self.control.request(0, image, &[address.wrapping_sub(1)]);
            let name = text::clean(bytemuck::bytes_of(&self.answer.get(0).unwrap_or_default()));
            // An address is no name, and the kernel's are secret. A compiler adds suffixes.
            let name = name.split(['.', ' ']).next().unwrap_or_default();
            if name.starts_with("0x") {
                "[no symbol]"
            } else {
                name
            }
            .to_owned()
        };
        self.kernel
            .names()
            .entry(address)
            .or_insert_with(ask)
            .clone()
    }
}
