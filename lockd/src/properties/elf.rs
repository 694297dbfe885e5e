//! Notes, sections, symbols, DWARF and unwinding rules, in damaged files.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use proptest::prelude::*;

use super::sample::{Damage, SAMPLES, compile, file_of};
use super::{is_safe, seeded, word, words};
use crate::model::Trace;
use crate::process::elf::Elf;
use crate::process::sections::Sections;
use crate::process::symbols::{AddressSpace, Unwinding};

/// Where the file is taken to be mapped, and the stack.
const BASE: u64 = 0x7000_0000;
const STACK: u64 = 0x1000;
const NOP: &[u8] = if cfg!(target_arch = "x86_64") {
    &[0x90]
} else {
    &[0x1f, 0x20, 0x03, 0xd5]
};

/// The addresses of the probe site and the anchor, before any damage.
fn landmarks() -> (u64, u64) {
    let elf = Elf::read(&file_of(&SAMPLES[0])).unwrap();
    (BASE + elf.sites[0], BASE + elf.anchors[0])
}

fn space_of(bytes: &[u8]) -> Option<AddressSpace> {
    AddressSpace::of_file(file_of(bytes), BASE..BASE + bytes.len() as u64)
}

fn returns_to(site: u64) -> Vec<u8> {
    bytemuck::cast_slice(&[site; 1024]).to_vec()
}

fn unwind(space: &mut AddressSpace, registers: [u64; 4], stack: &[u8]) -> Trace {
    space.unwind(&mut Unwinding::default(), registers, stack)
}

/// Without this, the properties below could hold because nothing is ever decoded.
#[test]
fn the_undamaged_samples_are_read_in_full() {
    let (site, anchor) = landmarks();
    for bytes in &*SAMPLES {
        let mut space = space_of(bytes).unwrap();
        assert_eq!(space.global(anchor).as_deref(), Some("anchor"));
        // Every frame returns to the site, and only the rules can say so: there is no frame pointer.
        let stack = returns_to(site);
        let trace = unwind(&mut space, [site, STACK, 0, 0], &stack);
        assert_eq!(trace.len(), 64);
        let frames = trace[0].frames();
        let functions: Vec<_> = frames.iter().map(|frame| &frame.function).collect();
        assert_eq!(functions, ["site", "probed"]);
    }
}

#[test]
fn a_rule_that_loops_is_not_followed_whether_or_not_there_is_an_index() {
    for index in ["--eh-frame-hdr", "--no-eh-frame-hdr"] {
        for (rule, frames) in [("-UENDLESS", 64), ("-DENDLESS", 1)] {
            let bytes = compile(&format!("{rule} -Wl,{index}"));
            let site = BASE + Elf::read(&file_of(&bytes)).unwrap().sites[0];
            let (done, outcome) = mpsc::channel();
            thread::spawn(move || {
                let (mut space, stack) = (space_of(&bytes).unwrap(), returns_to(site));
                done.send(unwind(&mut space, [site, STACK, 0, 0], &stack).len())
            });
            assert_eq!(outcome.recv_timeout(Duration::from_secs(60)), Ok(frames));
        }
    }
}

proptest! {
    #![proptest_config(seeded())]

    /// A uprobe on anything else could change what a program does.
    #[test]
    fn a_probe_site_is_always_a_nop(damage in Damage::any()) {
        let bytes = damage.bytes();
        for site in Elf::read(&file_of(&bytes)).map(|elf| elf.sites).unwrap_or_default() {
            prop_assert!(bytes[site as usize..].starts_with(NOP));
        }
    }

    #[test]
    fn sections_stay_within_their_budget(damage in Damage::any(), budget in 0..2000u64) {
        let file = file_of(&damage.bytes());
        let mut sections = Sections::of(&file, budget);
        let names = [".debug_info", ".debug_abbrev", ".debug_line", ".eh_frame", ".symtab"];
        let read = names.into_iter().filter_map(|name| sections.read(name));
        prop_assert!(read.map(|section| section.bytes.len() as u64).sum::<u64>() <= budget);
    }

    #[test]
    fn symbols_give_safe_names_for_any_address(damage in Damage::any(), other in word()) {
        let ((site, anchor), Some(space)) = (landmarks(), space_of(&damage.bytes())) else {
            return Ok(());
        };
        for address in [site, anchor, other, other.wrapping_add(BASE)] {
            for name in [space.global(address), space.call_site(address)].into_iter().flatten() {
                prop_assert!(is_safe(&name), "{name:?}");
            }
        }
    }

    #[test]
    fn unwinding_ends_and_every_frame_has_a_safe_name(
        damage in Damage::any(),
        [sp, fp, link] in prop::array::uniform3(prop_oneof![Just(STACK), word()]),
        noise in prop::option::of(words(64)),
    ) {
        let ((site, _), Some(mut space)) = (landmarks(), space_of(&damage.bytes())) else {
            return Ok(());
        };
        let stack = noise.unwrap_or_else(|| returns_to(site));
        let trace = unwind(&mut space, [site, sp, fp, link], &stack);
        prop_assert!((1..=64).contains(&trace.len()));
        for frame in trace.iter().take(2).flat_map(|location| location.frames()) {
            prop_assert!(frame.function.is_empty() || is_safe(&frame.function));
            prop_assert!(frame.file.is_none_or(|file| is_safe(&file)));
        }
    }
}
