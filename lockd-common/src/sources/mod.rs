//! The sources of waits. Each has a folder of the same name in `lockd` and in `lockd-ebpf`.

pub mod futex;
pub mod instrumented;

/// What each source remembers about a thread from one switch to the next.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
#[expect(missing_docs, reason = "each is named after its source")]
pub struct ThreadState {
    pub instrumented: instrumented::ThreadState,
    pub futex: futex::ThreadState,
}
