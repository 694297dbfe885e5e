//! Events from the ring buffer.

use bytemuck::bytes_of;
use lockd_common::arena::CELL_BYTES;
use lockd_common::events::{Arrival, Header};
use lockd_common::samples::{Moment, Sample};
use lockd_common::sources::instrumented::ARENAS;
use lockd_common::sources::instrumented::events::{
    CHUNK, CHUNK_CELLS, COPIED, Chunk, OPENED, Opened,
};
use proptest::prelude::*;

use super::{is_safe, seeded, word, words};
use crate::bpf::events::{Event, decode};
use crate::sources::instrumented::events as of_arenas;

fn event(kind: u32, rest: &[u8]) -> Vec<u8> {
    [
        bytes_of(&Header {
            kind,
            ..Header::default()
        }),
        rest,
    ]
    .concat()
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn an_arrival_names_a_safe_executable_or_is_skipped(
        kind in 0..10u32,
        rest in words((size_of::<Arrival>() - size_of::<Header>()) / 8),
        cut in 1..=size_of::<Arrival>(),
    ) {
        let bytes = event(kind, &rest);
        prop_assert!(!matches!(decode(&bytes[..bytes.len() - cut]), Some(Event::Arrived(_))));
        match decode(&bytes) {
            Some(Event::Arrived(arrival)) => prop_assert!(is_safe(&arrival.executable)),
            Some(Event::Ended(_) | Event::CgroupChanged | Event::Remapped(_)) | None => {}
            Some(event) => prop_assert!(false, "{event:?} is no step of an image"),
        }
    }

    #[test]
    fn an_arenas_event_names_a_real_arena_or_is_skipped(
        kind in prop::sample::select(&[OPENED, COPIED][..]),
        rest in words(2),
        cut in 1..=size_of::<Opened>(),
    ) {
        let bytes = event(kind, &rest);
        prop_assert!(of_arenas::decode(kind, &bytes[..bytes.len() - cut]).is_none());
        prop_assert!(of_arenas::decode(kind, &bytes).is_none_or(|(arena, _)| arena < ARENAS));
    }

    #[test]
    fn a_chunk_gives_the_cells_that_it_claims_if_it_has_them(
        arena in prop_oneof![0..6u64, word()],
        cells in word(),
        fill: u8,
    ) {
        let bytes = [fill; CHUNK_CELLS * CELL_BYTES];
        let chunk = Chunk { header: Header::default(), arena, first: 0, cells, bytes };
        let found = of_arenas::decode(CHUNK, bytes_of(&chunk)).map(|(_, event)| match event {
            of_arenas::Event::Chunk { cells, .. } => cells,
            event => panic!("{event:?} is no chunk"),
        });
        let sound = arena < ARENAS as u64 && cells <= CHUNK_CELLS as u64;
        prop_assert_eq!(found, sound.then(|| vec![fill; cells as usize * CELL_BYTES]));
    }

    #[test]
    fn what_follows_a_whole_sample_is_its_stack(
        kind in Moment::Running as u32..=Moment::Held as u32,
        rest in prop::collection::vec(any::<u8>(), 0..2 * size_of::<Sample>()),
    ) {
        let bytes = event(kind, &rest);
        let found = decode(&bytes).map(|event| match event {
            Event::Sampled { stack, .. } => stack,
            event => panic!("{event:?} is no sample"),
        });
        prop_assert_eq!(found.as_deref(), bytes.get(size_of::<Sample>()..));
    }
}
