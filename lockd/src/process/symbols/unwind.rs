//! Walks a copied stack by the `.eh_frame` rules of its code, so that no frame pointer is needed.
//! On x86-64, code that has no such rules is disassembled.

use std::ops::Range;
use std::sync::Arc;

use framehop::{
    CacheNative, ExplicitModuleSectionInfo, FrameAddress, MayAllocateDuringUnwind, Module,
    UnwindRegsNative, Unwinder, UnwinderNative,
};
use object::NativeEndian;
use object::elf::FileHeader64;

use super::binary::Binary;
use super::contained;
use super::coverage::Coverage;
#[cfg(target_arch = "x86_64")]
use super::disassembly::{self, Step};
use super::validation::validate;
use super::vdso;
use crate::process::sections::Sections;

const MAX_RULE_BYTES: u64 = 256 << 20;
const MAX_FRAMES: usize = 64;

/// A binary's unwinding sections, and the code that they cover.
#[derive(Default)]
pub struct Rules {
    sections: ExplicitModuleSectionInfo<Arc<[u8]>>,
    pub coverage: Coverage,
}

impl Rules {
    /// They are read at the first call.
    pub fn of(binary: &Binary) -> &Self {
        binary
            .rules
            .get_or_init(|| Self::read(binary).unwrap_or_default())
    }

    fn read(binary: &Binary) -> Option<Self> {
        let mut sections = Sections::of(&binary.file, MAX_RULE_BYTES);
        let (frames, index) = (sections.read(".eh_frame")?, sections.read(".eh_frame_hdr"));
        // A file without tables may still have the four bytes that end them.
        if frames.bytes.len() <= 4 {
            return None;
        }
        let Some(covered) = contained(|| validate(&frames, index.as_ref())).flatten() else {
            return Some(Self {
                coverage: Coverage::everything(),
                ..Self::default()
            });
        };
        Some(Self {
            coverage: Coverage::new(covered, entry_point(binary).unwrap_or(0), &mut sections),
            sections: ExplicitModuleSectionInfo {
                eh_frame_svma: Some(frames.addresses),
                eh_frame: Some(frames.bytes),
                eh_frame_hdr_svma: index.as_ref().map(|index| index.addresses.clone()),
                eh_frame_hdr: index.map(|index| index.bytes),
                ..Default::default()
            },
        })
    }
}

fn entry_point(binary: &Binary) -> Option<u64> {
    let mut entry = [0; 8];
    let offset = std::mem::offset_of!(FileHeader64<NativeEndian>, e_entry);
    binary.file.read_exact_at(&mut entry, offset as u64).ok()?;
    Some(u64::from_ne_bytes(entry))
}

/// The rules that were used lately. One serves every process.
#[derive(Default)]
pub struct Unwinding {
    tables: CacheNative<MayAllocateDuringUnwind>,
    #[cfg(target_arch = "x86_64")]
    code: disassembly::Cache,
}

/// One frame of a stack.
pub struct Walked {
    /// That of an instruction in it.
    pub address: u64,
    /// Its instruction, stack and frame pointers.
    pub registers: [u64; 3],
}

/// The rules for one address space, loaded as its stacks need them.
#[derive(Clone, Default)]
pub struct Walker {
    tables: UnwinderNative<Arc<[u8]>, MayAllocateDuringUnwind>,
    #[cfg(target_arch = "x86_64")]
    files: disassembly::Files,
}

impl Walker {
    /// It has the rules of no file yet.
    pub fn new(vdso: Option<Range<u64>>) -> Self {
        let mut walker = Self::default();
        if let Some(module) = vdso.and_then(vdso::module) {
            walker.tables.add_module(module);
        }
        walker
    }

    pub fn add(&mut self, binary: &Arc<Binary>, code: Range<u64>, bias: u64) {
        #[cfg(target_arch = "x86_64")]
        self.files.add(binary, code.clone(), bias);
        let sections = Rules::of(binary).sections.clone();
        if let Some(module) = contained(|| Module::new(String::new(), code, bias, sections)) {
            self.tables.add_module(module);
        }
    }

    /// Returns the frames, innermost first. `reach` is called with the address of
    /// each before it is unwound, to add the rules for it.
    pub fn walk(
        &mut self,
        cache: &mut Unwinding,
        registers: [u64; 4],
        stack: &[u8],
        mut reach: impl FnMut(&mut Self, u64),
    ) -> Vec<Walked> {
        let [ip, sp, ..] = registers;
        let read = |address: u64| {
            let at = usize::try_from(address.checked_sub(sp).ok_or(())?).map_err(drop)?;
            stack
                .get(at..)
                .and_then(<[u8]>::first_chunk)
                .map(|&word| u64::from_ne_bytes(word))
                .ok_or(())
        };
        let (mut registers, mut next) = (
            native(registers),
            Some(FrameAddress::from_instruction_pointer(ip)),
        );
        let mut addresses = Vec::new();
        #[cfg(target_arch = "x86_64")]
        cache.code.begin_stack();
        while let Some(frame) = next.filter(|_| addresses.len() < MAX_FRAMES) {
            #[cfg(target_arch = "x86_64")]
            let fp = registers.bp();
            #[cfg(target_arch = "aarch64")]
            let fp = registers.fp();
            addresses.push(Walked {
                address: frame.address_for_lookup(),
                registers: [frame.address(), registers.sp(), fp],
            });
            reach(self, frame.address_for_lookup());
            let step = || {
                #[cfg(target_arch = "x86_64")]
                {
                    let word = |address| read(address).ok();
                    let find = |address| {
                        reach(self, address);
                        self.files.find(address)
                    };
                    match disassembly::step(&mut cache.code, frame, &mut registers, word, find) {
                        Step::Caller(address) => return Some(address),
                        Step::End => return None,
                        Step::Declined => {}
                    }
                }
                self.tables
                    .unwind_frame(frame, &mut registers, &mut cache.tables, &mut &read)
                    .ok()?
            };
            let Some(caller) = contained(step) else {
                (*self, *cache) = Default::default();
                break;
            };
            next = caller.and_then(FrameAddress::from_return_address);
        }
        addresses
    }
}

#[cfg(target_arch = "x86_64")]
fn native([ip, sp, fp, _]: [u64; 4]) -> UnwindRegsNative {
    UnwindRegsNative::new(ip, sp, fp)
}

#[cfg(target_arch = "aarch64")]
fn native([_, sp, fp, link]: [u64; 4]) -> UnwindRegsNative {
    // Above 48 bits, a return address carries its signature.
    UnwindRegsNative::new_with_ptr_auth_mask(
        framehop::aarch64::PtrAuthMask((1 << 48) - 1),
        link,
        sp,
        fp,
    )
}
