//! Events from the ring buffer.

use lockd_common::arena::CELL_BYTES;
use lockd_common::events::{CHUNK, CHUNK_CELLS, Chunk, Notice};
use lockd_common::maps::ARENAS;
use lockd_common::samples::{RELEASED, RUNNING, Sample};
use proptest::prelude::*;

use super::{is_safe, seeded, word, words};
use crate::kernel::events::{Event, decode};

/// As the ring has them: aligned to a word.
fn decode_aligned(bytes: &[u8]) -> Option<Event> {
    let mut aligned = vec![0u64; bytes.len().div_ceil(8)];
    let copy = &mut bytemuck::cast_slice_mut(&mut aligned)[..bytes.len()];
    copy.copy_from_slice(bytes);
    decode(copy)
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_notice_names_a_real_arena_and_a_safe_executable_or_is_skipped(
        event in 0..10u64,
        rest in words(size_of::<Notice>() / 8 - 1),
        cut in 1..=size_of::<Notice>(),
    ) {
        let bytes = [&event.to_ne_bytes()[..], &rest].concat();
        prop_assert!(decode_aligned(&bytes[..bytes.len() - cut]).is_none());
        match decode_aligned(&bytes) {
            Some(Event::Started(arrival) | Event::Forked { child: arrival, .. }) => {
                prop_assert!(is_safe(&arrival.executable));
            }
            Some(Event::Opened { owner, arena, .. }) => {
                prop_assert!(is_safe(&owner.executable) && arena < ARENAS);
            }
            Some(Event::Copied { arena, .. }) => prop_assert!(arena < ARENAS),
            Some(Event::Ended { .. } | Event::CgroupChanged | Event::Remapped(_)) | None => {}
            Some(event) => prop_assert!(false, "{event:?} is no notice"),
        }
    }

    #[test]
    fn a_chunk_gives_the_cells_that_it_claims_if_it_has_them(
        arena in prop_oneof![0..6u64, word()],
        cells in word(),
        fill: u8,
    ) {
        let bytes = [fill; CHUNK_CELLS * CELL_BYTES];
        let chunk = Chunk { event: CHUNK, image: Default::default(), arena, first: 0, cells, bytes };
        let found = decode_aligned(bytemuck::bytes_of(&chunk)).map(|event| match event {
            Event::Chunk { cells, .. } => cells,
            event => panic!("{event:?} is no chunk"),
        });
        let sound = arena < ARENAS as u64 && cells <= CHUNK_CELLS as u64;
        prop_assert_eq!(found, sound.then(|| vec![fill; cells as usize * CELL_BYTES]));
    }

    #[test]
    fn what_follows_a_whole_sample_is_its_stack(
        event in RUNNING..=RELEASED,
        rest in prop::collection::vec(any::<u8>(), 0..2 * size_of::<Sample>()),
    ) {
        let bytes = [&event.to_ne_bytes()[..], &rest].concat();
        let found = decode_aligned(&bytes).map(|event| match event {
            Event::Sampled { stack, .. } => stack,
            event => panic!("{event:?} is no sample"),
        });
        prop_assert_eq!(found.as_deref(), bytes.get(size_of::<Sample>()..));
    }
}
