//! Arenas, from their bytes to the metrics.

use bytemuck::{Zeroable, bytes_of, pod_read_unaligned as read};
use lockd_common::arena::{
    CELL_BYTES, CLASS_CELL, COUNTERS_CELL, Counters, HEADER_CELLS, Header, MAGIC, MAX_CELLS,
    RECORD_CELL, VERSION,
};
use lockd_common::sources::instrumented::LockCounts;
use proptest::prelude::*;

use super::{is_safe, seeded, word, words};
use crate::model::stats::Stats;
use crate::model::{Api, Health, Kind, Labels, Snapshot};
use crate::output::prometheus;
use crate::sources::instrumented::arena::{self, Contents, Error};
use crate::totals::{Contribution, Totals};

/// Cells of every type and of none, with few enough classes that some share one.
fn cells() -> impl Strategy<Value = Vec<Vec<u8>>> {
    let types = prop::sample::select(&[CLASS_CELL, COUNTERS_CELL, RECORD_CELL, 0][..]);
    let cell = (types, 0..3u64, words(CELL_BYTES / 8 - 2));
    let bytes =
        |(cell, class, rest): (u64, u64, Vec<u8>)| [bytes_of(&[cell, class]), &rest].concat();
    prop::collection::vec(cell.prop_map(bytes), 0..12)
}

fn with_header(cells: &[Vec<u8>]) -> Vec<u8> {
    let header: Header = Header {
        magic: MAGIC,
        version: VERSION,
        ..Zeroable::zeroed()
    };
    [bytes_of(&header), &cells.concat()].concat()
}

fn stats(contents: &Contents, class: u16) -> Option<Stats> {
    let sums = contents.sums.get(&class)?;
    Some(sums.stats(&LockCounts::default(), true))
}

/// Every counter in a page of metrics.
fn counters(totals: &Totals) -> Vec<f64> {
    let page = prometheus::page(Snapshot::new(totals.locks(), Health::default()).into());
    let samples = page.lines().filter(|line| line.contains("service="));
    samples
        .map(|line| line.rsplit(' ').next().unwrap().parse().unwrap())
        .collect()
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_header_is_refused_or_its_size_is_in_bounds(
        magic in prop_oneof![4 => Just(MAGIC), 1 => word()],
        version in prop_oneof![Just(VERSION), word()],
        rest in words(size_of::<Header>() / 8 - 2),
        cut in prop_oneof![4 => Just(0), 1 => 1..size_of::<Header>()],
    ) {
        let bytes = [bytes_of(&[magic, version]), &rest].concat();
        let found = arena::header(&bytes[..bytes.len() - cut]).map(|header| header.cells as usize);
        if cut != 0 || magic != MAGIC {
            prop_assert_eq!(found, Err(Error::Corrupt));
        } else if version != VERSION {
            prop_assert_eq!(found, Err(Error::UnknownVersion(version)));
        } else {
            prop_assert!((HEADER_CELLS..=MAX_CELLS).contains(&found.unwrap()));
        }
    }

    #[test]
    fn any_cells_sum_to_their_counters_wherever_the_copy_is_cut(
        cells in cells(),
        base in word(),
        cut in any::<prop::sample::Index>(),
    ) {
        let (bytes, cut) = (with_header(&cells), HEADER_CELLS + cut.index(cells.len() + 1));
        let mut contents = Contents::at(base);
        contents.add(0, &bytes[..cut * CELL_BYTES]).unwrap();
        contents.add(cut as u64, &bytes[cut * CELL_BYTES..]).unwrap();
        prop_assert_eq!(contents.cells as usize, HEADER_CELLS + cells.len());
        for class in 0..3 {
            let truth = cells
                .iter()
                .map(|cell| read::<Counters>(cell))
                .filter(|cell| (cell.cell, cell.class) == (COUNTERS_CELL, class.into()))
                .map(|cell| cell.acquisitions)
                .reduce(u64::saturating_add);
            let usage = stats(&contents, class).and_then(|stats| stats.usage);
            prop_assert_eq!(usage.map(|usage| usage.acquisitions), truth);
        }
        for class in contents.classes.values() {
            prop_assert!(is_safe(&class.name()) && is_safe(&class.kind().label));
        }
    }

    #[test]
    fn no_run_of_readings_makes_a_metric_fall(readings in prop::collection::vec(cells(), 2..5)) {
        let ([service, lock], kind) = (["a", "b"].map(String::from), Kind::recorded("c", Api::Other));
        let mut feed = Contribution::new(Labels { service, lock, kind }, Stats::default(), 0);
        let (mut totals, mut before) = (Totals::default(), Vec::new());
        for cells in readings {
            let mut contents = Contents::default();
            contents.add(0, &with_header(&cells)).unwrap();
            if let Some(stats) = stats(&contents, 1) {
                totals.record(&mut feed, &stats, false, 1);
            }
            let now = counters(&totals);
            prop_assert!(before.is_empty() || now.len() == before.len());
            prop_assert!(now.iter().zip(&before).all(|(now, before)| now >= before));
            before = now;
        }
    }
}
