//! Reads the arena of a child, as the daemon does.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use bytemuck::{Pod, pod_read_unaligned};
use lockd_common::arena::{self as layout, CELL_BYTES, Class, Counters, Header, Record};
use object::{Object, ObjectSection};

use crate::program::library;

pub struct Arena {
    bytes: Vec<u8>,
}

impl Arena {
    pub fn of(pid: u32) -> Self {
        let memory = File::open(format!("/proc/{pid}/mem")).unwrap();
        let read = |address: u64, length: usize| {
            let mut bytes = vec![0; length];
            memory.read_exact_at(&mut bytes, address).unwrap();
            bytes
        };
        let address = pod_read_unaligned(&read(load_address(pid) + anchor(), 8));
        let header: Header = pod_read_unaligned(&read(address, size_of::<Header>()));
        assert_eq!((header.magic, header.pid), (layout::MAGIC, pid.into()));
        let bytes = read(address, header.cells as usize * CELL_BYTES);
        Self { bytes }
    }

    fn cells<T: Pod>(&self, cell_type: u64) -> impl Iterator<Item = T> {
        self.bytes
            .chunks(CELL_BYTES)
            .filter(move |cell| cell.starts_with(&cell_type.to_ne_bytes()))
            .map(pod_read_unaligned)
    }

    fn counters(&self) -> impl Iterator<Item = Counters> {
        self.cells(layout::COUNTERS_CELL)
    }

    fn records(&self) -> impl Iterator<Item = Record> {
        self.cells(layout::RECORD_CELL)
    }

    /// Each class that has been acquired, and how often.
    pub fn classes(&self) -> Vec<(Class, u64)> {
        let mut acquisitions = vec![0; 1 << 16];
        for counters in self.counters() {
            acquisitions[counters.class as usize] += counters.acquisitions;
        }
        self.cells::<Class>(layout::CLASS_CELL)
            .map(|class| (class, acquisitions[class.id as usize]))
            .filter(|&(_, acquisitions)| acquisitions > 0)
            .collect()
    }

    /// Acquisitions, contentions, timeouts and marks. The name `*` stands for all.
    pub fn counts(&self, kind: &str, name: &str) -> [u64; 4] {
        let ids: Vec<u64> = self
            .cells::<Class>(layout::CLASS_CELL)
            .filter(|class| text(&class.kind) == kind && [text(&class.name), "*"].contains(&name))
            .map(|class| class.id)
            .collect();
        let sum = |count: fn(Counters) -> u64| {
            let matching = self
                .counters()
                .filter(|counters| ids.contains(&counters.class));
            matching.map(count).sum()
        };
        let marks = self.records().flat_map(|record| record.live.held);
        let marks = marks.filter(|&mark| ids.contains(&layout::class_of(mark).into()));
        [
            sum(|counters| counters.acquisitions),
            sum(|counters| counters.contentions),
            sum(|counters| counters.timeouts),
            marks.count() as u64,
        ]
    }

    /// Acquisitions that were counted but not marked, and those that were not even counted.
    pub fn dropped(&self) -> [u64; 2] {
        let header: Header = pod_read_unaligned(&self.bytes[..size_of::<Header>()]);
        [header.dropped_nested, header.dropped_unrecorded]
    }

    pub fn has_waiter(&self) -> bool {
        self.records().any(|record| record.live.wait.in_progress())
    }

    /// Whether a wait has been reported before its end.
    pub fn has_spinner(&self) -> bool {
        self.counters()
            .any(|counters| counters.waiting_ns > counters.wait_ns)
            && self.has_waiter()
    }
}

pub fn text(padded: &[u8]) -> &str {
    str::from_utf8(padded).unwrap().trim_end_matches('\0')
}

fn anchor() -> u64 {
    let bytes = fs::read(library()).unwrap();
    let file = object::File::parse(&*bytes).unwrap();
    let note = file.section_by_name(".note.lockd").unwrap().data().unwrap();
    u64::from_ne_bytes(*note.last_chunk().unwrap())
}

fn load_address(pid: u32) -> u64 {
    let maps = fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
    let first = maps
        .lines()
        .find(|line| line.ends_with("liblockd_preload.so"));
    let (start, _) = first.expect("it is loaded").split_once('-').unwrap();
    u64::from_str_radix(start, 16).unwrap()
}
