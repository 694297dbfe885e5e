//! The sources of waits. Each has a folder of the same name in `lockd` and in `lockd-ebpf`.

pub mod file_lock;
pub mod futex;
pub mod go;
pub mod hotspot;
pub mod instrumented;
pub mod kernel_lock;
pub mod postgres;
pub mod python;
pub mod rules;
pub mod spin_loop;
pub mod sysv_semaphore;

/// What each source remembers about a thread from one switch to the next.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
#[expect(missing_docs, reason = "each is named after its source")]
pub struct ThreadState {
    pub instrumented: instrumented::ThreadState,
    pub futex: futex::ThreadState,
    pub kernel_lock: kernel_lock::ThreadState,
    pub python: python::ThreadState,
    pub spin_loop: spin_loop::ThreadState,
    pub sysv_semaphore: sysv_semaphore::ThreadState,
}
