//! Go's version, its table of functions and the places that are probed, in damaged files. And its goroutines, in damaged memory.

use std::sync::{Arc, LazyLock};

use proptest::prelude::*;

use super::heap::{Heap, writes};
use super::sample::{Damage, assemble, file_of};
use super::{has_safe_names, is_safe, seeded, word};
use crate::model::{Code, Wait};
use crate::process::symbols::Binary;
use crate::sources::go::goroutines::{Goroutines, Layout};
use crate::sources::go::program::Program;
use crate::sources::survey::census::Spot;

const CALL: u8 = 0xe8;

static SAMPLE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    assemble(
        include_str!("go.s"),
        "-static -s -Wl,-n,--build-id=none,--no-warn-rwx-segments",
    )
});

fn read(bytes: &[u8]) -> Option<Result<Program, String>> {
    Program::read(&Arc::new(Binary::read(file_of(bytes), "shop".into())?))
}

#[test]
fn the_undamaged_sample_is_read_in_full() {
    let program = read(&SAMPLE).unwrap().unwrap();
    let frames = program.table.frames(program.sites.unwrap().parks);
    let places = Vec::from_iter(
        frames
            .iter()
            .map(|frame| (&*frame.function, frame.file.as_deref(), frame.line)),
    );
    assert_eq!(
        places,
        ["main.inlined", "runtime.semacquire1"].map(|name| (name, Some("shop.go"), Some(7)))
    );
}

/// Two goroutines that are parked, with three frames each.
fn goroutines() -> (Heap, Goroutines) {
    let (mut heap, program) = (Heap::new(), read(&SAMPLE).unwrap().unwrap());
    let pc = program.sites.unwrap().parks;
    let depth = program.table.stack_depth(pc).unwrap();
    let records = [1, 2].map(|id| {
        let sp = heap.next();
        heap.structure(
            512,
            &[(depth - 8, sp + 256), (depth, pc), (256, 1), (264, pc)],
        );
        heap.structure(
            512,
            &[(8, sp + 512), (56, sp), (64, pc), (144, 4), (152, id)],
        )
    });
    let first = heap.words(&records);
    let layout = Layout {
        all: heap.words(&[first, 2]),
        status: 144,
        turns: 189,
    };
    (heap, Goroutines::new(layout, program.table, 0, [0; 3]))
}

/// Each goroutine's id and frames.
fn census(heap: &Heap, mut goroutines: Goroutines) -> Vec<(u32, Vec<u64>)> {
    heap.read(move |memory| {
        let spots = goroutines.all(memory).unwrap_or_default();
        let read = |spot: &Spot| {
            goroutines.descriptor(memory, spot);
            Some((spot.task - Wait::TASKS, goroutines.stack(memory, spot)?.0))
        };
        spots.iter().filter_map(read).collect()
    })
}

#[test]
fn undamaged_goroutines_are_read_in_full() {
    let (heap, goroutines) = goroutines();
    let all = census(&heap, goroutines);
    let lengths = Vec::from_iter(all.iter().map(|(id, frames)| (*id, frames.len())));
    assert_eq!(lengths, [(1, 3), (2, 3)]);
}

proptest! {
    #![proptest_config(seeded())]

    /// A uprobe on anything else could change what a program does.
    #[test]
    fn a_probe_site_is_always_a_call(damage in Damage::of_up_to(4)) {
        let bytes = damage.done_to(SAMPLE.clone());
        if let Some(Ok(Program { table, sites: Some(sites), .. })) = read(&bytes) {
            let offsets = [sites.parks, sites.wakes, sites.resumes].map(|site| table.binary.elf.code_offset(site));
            prop_assert!(offsets.into_iter().flatten().all(|offset| bytes[offset as usize] == CALL));
        }
    }

    #[test]
    fn damaged_goroutines_are_few_and_have_short_stacks(writes in writes()) {
        let (mut heap, goroutines) = goroutines();
        heap.damage(&writes);
        let all = census(&heap, goroutines);
        prop_assert!(all.len() <= 1 << 20 && all.iter().all(|(_, frames)| frames.len() <= 65));
    }

    #[test]
    fn any_address_has_few_frames_with_safe_names(damage in Damage::of_up_to(4), other in word()) {
        match read(&damage.done_to(SAMPLE.clone())) {
            Some(Ok(Program { table, .. })) => {
                for address in table.code.clone().take(32).chain([other]) {
                    let frames = table.frames(address);
                    let is_named = table.function_at(address).is_some();
                    prop_assert!((1..=33).contains(&frames.len()));
                    prop_assert!(!is_named || frames.iter().all(has_safe_names), "{frames:?}");
                    prop_assert!(table.stack_depth(address).is_none_or(|depth| depth < 1 << 31));
                }
            }
            Some(Err(version)) => prop_assert!(is_safe(&version), "{version:?}"),
            None => {}
        }
    }
}
