//! The word that holds the arena's address, and the ELF note that leads to it.

use std::arch::asm;
use std::sync::atomic::AtomicUsize;

use lockd_common::notes;

/// The arena's address. An ELF note points here, for a daemon that starts after the arena was
/// announced.
pub static ANCHOR: AtomicUsize = AtomicUsize::new(0);

/// Emits the note that leads to [`ANCHOR`], and no code.
#[inline(never)]
pub fn emit_note() {
    // SAFETY: it only adds data to a section that is not loaded.
    unsafe {
        asm!(
            ".pushsection .note.lockd, \"\", %note",
            ".balign 4",
            ".4byte 6, 8, {note_type}",
            ".asciz \"lockd\"",
            ".balign 4",
            ".8byte {anchor}",
            ".popsection",
            note_type = const notes::ANCHOR,
            anchor = sym ANCHOR,
            options(nomem, nostack, preserves_flags),
        );
    }
}
