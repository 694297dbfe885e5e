//! Decodes a copy of an arena. The bytes are an untrusted process's, and may be anything.

use std::collections::{BTreeMap, HashMap};

use bytemuck::pod_read_unaligned as read;
use lockd_common::arena::{
    self as layout, CELL_BYTES, CLASS_CELL, HEADER_CELLS, Header, Live, MAGIC, MAX_CELLS,
    RECORD_CELL, COUNTERS_CELL, Counters, VERSION,
};
use lockd_common::maps::LockCounts;

use crate::figures::{self, Figures, Histogram, Stalls, Usage, Waiting};
use crate::text;

/// Each busy record costs the daemon far more than it costs a process to forge one.
const MAX_BUSY: usize = 32_768;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("its lock records have been overwritten")]
    Corrupt,
    #[error(
        "its lock records are of version {0}, and this lockd reads version {VERSION}; upgrade lockd"
    )]
    UnknownVersion(u64),
}

/// Checks the start of an arena. `cells` in the result is within bounds.
pub fn header(bytes: &[u8]) -> Result<Header, Error> {
    let mut header: Header = read(bytes.get(..size_of::<Header>()).ok_or(Error::Corrupt)?);
    match (header.magic, header.version) {
        (MAGIC, VERSION) => {}
        (MAGIC, version) => return Err(Error::UnknownVersion(version)),
        _ => return Err(Error::Corrupt),
    }
    header.cells = header.cells.clamp(HEADER_CELLS as u64, MAX_CELLS as u64);
    Ok(header)
}

#[derive(Clone, Copy, Debug)]
pub struct Class(layout::Class);

/// What may give a class a better name than its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Given,
    /// The address of a global lock.
    Data(u64),
    /// The return address of a call.
    Code(u64),
}

impl Class {
    pub fn origin(&self) -> Origin {
        match self.0.flags & (layout::NAMED_AFTER_DATA | layout::NAMED_AFTER_CODE) {
            layout::NAMED_AFTER_DATA => Origin::Data(self.0.address),
            layout::NAMED_AFTER_CODE => Origin::Code(self.0.address),
            _ => Origin::Given,
        }
    }

    pub fn name(&self) -> String {
        text::clean(&self.0.name)
    }

    pub fn kind(&self) -> String {
        text::clean(&self.0.kind)
    }
}

/// The tallies of one class, summed over threads. `spin_ns` is all waiting, on a CPU or not.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sums {
    waiting: Waiting,
    usage: Usage,
}

impl Sums {
    /// Joins what the process and the kernel know. The kernel's counts must be the later reading:
    /// then spin can only come out too low, and only until the next one.
    pub fn figures(&self, kernel: &LockCounts, probed: bool) -> Figures {
        Figures {
            waiting: self.waiting,
            usage: Some(Usage {
                spin_ns: self.usage.spin_ns.saturating_sub(kernel.waiter_offcpu_ns),
                ..self.usage
            }),
            holders: Some(kernel.holders),
            stalls: probed.then_some(Stalls {
                handoffs: kernel.handoff_stalls,
                wasted_on_holder_ns: kernel.wasted_on_holder_ns,
                wasted_on_successor_ns: kernel.wasted_on_successor_ns,
            }),
            contended_holds: None,
        }
    }

    pub fn acquisitions(&self) -> u64 {
        self.usage.acquisitions
    }

    pub fn has_waited(&self) -> bool {
        self.usage.spin_ns != 0
    }

    /// What had happened before lockd came. A wait that is still going on is counted whole, later.
    pub fn baseline(&self) -> Figures {
        let usage = Usage {
            spin_ns: self.waiting.waits.sum_ns,
            ..self.usage
        };
        Figures {
            waiting: self.waiting,
            usage: Some(usage),
            ..Figures::default()
        }
    }
}

/// What an arena holds. It is filled piece by piece, so that a large one needs no large buffer.
#[derive(Debug, Default)]
pub struct Contents {
    /// In order of id, which is the order of their cells and of their series in memory.
    pub classes: BTreeMap<u16, Box<Class>>,
    pub sums: BTreeMap<u16, Box<Sums>>,
    base: u64,
    /// The records of the threads that hold a lock or wait for one, by address.
    pub busy: HashMap<u64, Live>,
    /// How often each of those has taken each class.
    pub acquisitions: HashMap<(u64, u16), u64>,
    /// What the process dropped, in the order of [`DROPS`].
    pub dropped: [u64; 3],
    /// The cells that were added, the header's included.
    pub cells: u64,
}

/// The reasons for [`Contents::dropped`].
pub const DROPS: [&str; 3] = ["nested_too_deeply", "too_many_names", "not_recorded"];

impl Contents {
    /// For the arena at this address.
    pub fn at(base: u64) -> Self {
        Self {
            base,
            ..Self::default()
        }
    }

    /// Adds whole cells, of which the first has index `first`. Piece 0 has the whole header.
    pub fn add(&mut self, mut first: u64, mut bytes: &[u8]) -> Result<(), Error> {
        self.cells += (bytes.len() / CELL_BYTES) as u64;
        if first == 0 {
            let header = header(bytes)?;
            self.dropped = [
                header.dropped_nested,
                header.dropped_names,
                header.dropped_unrecorded,
            ];
            (first, bytes) = (HEADER_CELLS as u64, &bytes[size_of::<Header>()..]);
        }
        for (index, cell) in (first..).zip(bytes.chunks_exact(CELL_BYTES)) {
            match read(&cell[..size_of::<u64>()]) {
                CLASS_CELL => {
                    let class: layout::Class = read(cell);
                    self.classes
                        .entry(class.id as u16)
                        .or_insert_with(|| Class(class).into());
                }
                COUNTERS_CELL => self.add_tally(&read(cell)),
                RECORD_CELL if self.busy.len() < MAX_BUSY => {
                    let live: Live = read(&cell[..size_of::<Live>()]);
                    if live.wait.in_progress() || live.held.iter().any(|&mark| mark != 0) {
                        self.busy
                            .insert(self.base.wrapping_add(index * CELL_BYTES as u64), live);
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn add_tally(&mut self, tally: &Counters) {
        // A record comes before its tallies.
        if self.busy.contains_key(&tally.record) {
            self.acquisitions
                .insert((tally.record, tally.class as u16), tally.acquisitions);
        }
        let sums = self.sums.entry(tally.class as u16).or_default();
        let waits = Histogram {
            sum_ns: tally.wait_ns,
            buckets: tally.waits,
        };
        let holds = Histogram {
            sum_ns: tally.hold_ns,
            buckets: tally.holds,
        };
        figures::add(
            &mut sums.waiting,
            &Waiting {
                contentions: tally.contentions,
                waits,
            },
        );
        let Counters {
            acquisitions,
            timeouts,
            waiting_ns: spin_ns,
            ..
        } = *tally;
        figures::add(
            &mut sums.usage,
            &Usage {
                acquisitions,
                timeouts,
                spin_ns,
                holds,
            },
        );
    }
}

#[cfg(test)]
mod tests {
    use bytemuck::{Zeroable, bytes_of};

    use super::*;

    fn start(version: u64) -> Vec<u8> {
        bytes_of::<Header>(&Header {
            magic: MAGIC,
            version,
            ..Zeroable::zeroed()
        })
        .to_vec()
    }

    #[test]
    fn tallies_of_one_class_are_summed_and_unknown_cells_skipped() {
        let tally = |cell, acquisitions| Counters {
            cell,
            class: 7,
            acquisitions,
            waiting_ns: 50,
            ..Zeroable::zeroed()
        };
        let mut bytes = start(VERSION);
        for cell in [
            tally(COUNTERS_CELL, 2),
            tally(12_345, 100),
            tally(COUNTERS_CELL, 3),
        ] {
            bytes.extend(bytes_of::<Counters>(&cell));
        }
        let mut contents = Contents::default();
        contents.add(0, &bytes).unwrap();
        let kernel = LockCounts {
            waiter_offcpu_ns: 30,
            ..LockCounts::default()
        };
        let figures = contents.sums[&7].figures(&kernel, false);
        assert_eq!(
            figures
                .usage
                .map(|usage| (usage.acquisitions, usage.spin_ns)),
            Some((5, 70))
        );
        assert_eq!(figures.stalls, None);
    }

    #[test]
    fn a_bad_header_is_refused_with_its_cause() {
        assert_eq!(header(&start(9)).err(), Some(Error::UnknownVersion(9)));
        assert_eq!(header(&start(VERSION)[..100]).err(), Some(Error::Corrupt));
        assert_eq!(header(&[1; 4096]).err(), Some(Error::Corrupt));
    }
}
