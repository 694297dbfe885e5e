//! The unwind tables of the vDSO, the code that the kernel maps into every process for reading the clock.
//! No file has them. All 64-bit processes have the same vDSO, so they are read from lockd's own.

use std::ops::Range;
use std::sync::{Arc, LazyLock};

use framehop::{ExplicitModuleSectionInfo, Module};
use object::{Object, ObjectSection};

use crate::process::mappings;

struct Vdso {
    length: u64,
    sections: ExplicitModuleSectionInfo<Arc<[u8]>>,
}

static OWN: LazyLock<Option<Vdso>> = LazyLock::new(read_own);

fn read_own() -> Option<Vdso> {
    let place = mappings::own_vdso()?;
    let length = place.end - place.start;
    let start = std::ptr::with_exposed_provenance::<u8>(place.start as usize);
    // SAFETY: the kernel has mapped it readable, and nothing changes or unmaps it.
    let image = unsafe { std::slice::from_raw_parts(start, length as usize) };
    let elf = object::File::parse(image).ok()?;
    let section = |name| {
        let section = elf.section_by_name(name)?;
        let addresses = section.address()..section.address() + section.size();
        Some((addresses, Arc::from(section.data().ok()?)))
    };
    let (eh_frame_svma, eh_frame) = section(".eh_frame").unzip();
    let (eh_frame_hdr_svma, eh_frame_hdr) = section(".eh_frame_hdr").unzip();
    let sections = ExplicitModuleSectionInfo {
        eh_frame_svma,
        eh_frame,
        eh_frame_hdr_svma,
        eh_frame_hdr,
        ..Default::default()
    };
    Some(Vdso { length, sections })
}

/// The rules for a vDSO that is mapped at `code`. `None` if it is of another size than lockd's.
pub fn module(code: Range<u64>) -> Option<Module<Arc<[u8]>>> {
    let own = (OWN.as_ref()).filter(|own| own.length == code.end - code.start)?;
    let (start, sections) = (code.start, own.sections.clone());
    Some(Module::new(String::new(), code, start, sections))
}
