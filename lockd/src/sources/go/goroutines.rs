//! Reads from a process where each of its goroutines is, for the census.

use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::fast::FixedState;
use foldhash::{HashMap, HashSet};
use lockd_common::runtime::FRAMES;

use super::parked::{self, SAVED_PC, SAVED_SP};
use super::table::Table;
use crate::model::Wait;
use crate::model::census::{Object, Place, Sleep};
use crate::process::memory::{Memory, Pages};
use crate::sources::survey::census::Spot;

/// More are not counted.
const MOST: u64 = 1 << 20;
/// Records that lie within so many bytes are read at once.
const RUN_BYTES: u64 = 32 << 10;
const MOST_STACK_BYTES: u64 = 16 << 10;
/// In a `g`: the top of its stack.
const STACK_TOP: usize = 8;
/// No version's is larger.
const RECORD_BYTES: usize = 464;

const RUNNABLE: u32 = 1;
const RUNNING: u32 = 2;
const IN_CALL: u32 = 3;
const WAITING: u32 = 4;
/// Since Go 1.26 the collector marks those that nothing can wake.
const LEAKED: u32 = 10;
const UNUSED: [u32; 3] = [0, 6, 11];
/// The collector sets this bit of a status while it scans the stack.
const SCANNED: u32 = 0x1000;

/// Where one build keeps its goroutines.
#[derive(Clone, Copy)]
pub struct Layout {
    /// The link-time address of `allgs`, a slice of pointers.
    pub all: u64,
    /// In a `g`: its status, after which comes its id.
    pub status: usize,
    /// And a byte that counts the times it has stopped running.
    pub turns: usize,
}

impl Layout {
    pub fn is_plausible(&self) -> bool {
        self.status > SAVED_PC as usize && self.status < self.turns && self.turns < RECORD_BYTES
    }
}

#[derive(Clone)]
pub struct Goroutines {
    layout: Layout,
    table: Arc<Table>,
    bias: u64,
    lock_callers: [u64; 3],
    /// The address of each `g`, in order. The runtime never frees one.
    records: Vec<u64>,
    /// By that address: a hash of its state at the last census, and its place and sleep then.
    known: HashMap<u64, (u64, Place, Sleep)>,
    /// By address in the code: how far above the stack pointer the return address is.
    depths: HashMap<u64, Option<u64>>,
    /// Where goroutines have been found parked.
    parks: HashSet<u64>,
}

/// The start of a `g`.
#[derive(Clone, Copy)]
struct Record<'a>(&'a [u8]);

impl Record<'_> {
    fn word(self, offset: usize) -> u64 {
        let bytes = self.0.get(offset..).and_then(<[u8]>::first_chunk);
        bytes.map_or(0, |bytes| u64::from_ne_bytes(*bytes))
    }
}

impl Goroutines {
    pub fn new(layout: Layout, table: Arc<Table>, bias: u64, lock_callers: [u64; 3]) -> Self {
        Self {
            layout,
            table,
            bias,
            lock_callers,
            records: Vec::new(),
            known: HashMap::default(),
            depths: HashMap::default(),
            parks: HashSet::default(),
        }
    }

    pub fn all(&mut self, memory: &Memory) -> Option<Vec<Spot>> {
        self.find_new(memory)?;
        let (records, mut spots) = (std::mem::take(&mut self.records), Vec::new());
        let mut rest = &records[..];
        while let Some(&first) = rest.first() {
            let is_near = |pair: &[u64]| pair[1] - pair[0] < 2048 && pair[1] - first < RUN_BYTES;
            let run;
            (run, rest) =
                rest.split_at(1 + rest.windows(2).take_while(|pair| is_near(pair)).count());
            let length = (run[run.len() - 1] - first) as usize + self.layout.turns + 1;
            let bytes = memory.bytes(first, length);
            for &address in run {
                let record = bytes.get((address - first) as usize..).map(Record);
                spots.extend(record.and_then(|record| self.spot(memory, address, record)));
            }
        }
        self.records = records;
        Some(spots)
    }

    fn find_new(&mut self, memory: &Memory) -> Option<()> {
        let slice = memory.read::<16>(self.layout.all.wrapping_add(self.bias));
        let [first, count]: [u64; 2] = bytemuck::cast(slice.ok()?);
        let known = self.records.len() as u64;
        let mut new = vec![0u64; count.min(MOST).saturating_sub(known) as usize];
        let bytes = bytemuck::cast_slice_mut(&mut new);
        // The slice may be growing just now.
        if !bytes.is_empty()
            && memory.fill(bytes, first.wrapping_add(8 * known)).is_ok()
            && !new.contains(&0)
        {
            self.records.extend(new);
            self.records.sort_unstable();
        }
        Some(())
    }

    fn spot(&mut self, memory: &Memory, address: u64, record: Record) -> Option<Spot> {
        let status = record.word(self.layout.status) as u32 & !SCANNED;
        let (id, turns) = (
            record.word(self.layout.status + 8),
            *record.0.get(self.layout.turns)?,
        );
        if UNUSED.contains(&status) {
            return None;
        }
        let [sp, pc] = [SAVED_SP, SAVED_PC].map(|offset| record.word(offset as usize));
        if status == WAITING && self.parks.len() < 64 {
            self.parks.insert(pc);
        }
        // One that has been woken is still where it was parked.
        let is_parked = [WAITING, LEAKED, IN_CALL].contains(&status)
            || (status == RUNNABLE && self.parks.contains(&pc));
        let state = FixedState::default().hash_one((id, turns, sp, pc, status == IN_CALL));
        let (place, sleep) = match self.known.get(&address) {
            _ if !is_parked => (0, Sleep::None),
            Some(&(known, place, sleep)) if known == state => (place, sleep),
            _ => {
                let frames = self.frames(memory, record).unwrap_or_default();
                let is_lock = |address: &u64| *address != 0 && self.lock_callers.contains(address);
                let sleep = match status {
                    IN_CALL => Sleep::Io,
                    _ if frames.iter().take(5).any(is_lock) => Sleep::Lock,
                    _ => Sleep::Signal,
                };
                let place = FixedState::default().hash_one(frames);
                self.known.insert(address, (state, place, sleep));
                (place, sleep)
            }
        };
        Some(Spot {
            task: Wait::TASKS | id as u32,
            turns,
            place,
            sleep,
            is_queued: status == RUNNABLE,
            class: None,
            handle: address,
        })
    }

    fn stack_bytes(memory: &Memory, record: Record) -> Vec<u8> {
        let sp = record.word(SAVED_SP as usize);
        let length = record.word(STACK_TOP).saturating_sub(sp);
        memory.bytes(sp, length.min(MOST_STACK_BYTES) as usize)
    }

    /// Where it will go on, and the return addresses above that, from one read of its stack.
    fn frames(&mut self, memory: &Memory, record: Record) -> Option<Vec<u64>> {
        let [sp, pc] = [SAVED_SP, SAVED_PC].map(|offset| record.word(offset as usize));
        if self.depths.len() > 4096 {
            self.depths.clear();
        }
        let depth = self.depths.entry(pc);
        let depth = (*depth.or_insert_with(|| self.table.stack_depth(pc.wrapping_sub(self.bias))))?;
        let stack = Self::stack_bytes(memory, record);
        let (mut frames, mut offset) = (vec![pc], depth.checked_sub(8)? as usize);
        while offset.saturating_add(16) <= stack.len() && frames.len() <= FRAMES {
            frames.push(Record(&stack).word(offset + 8));
            offset = Record(&stack).word(offset).wrapping_sub(sp) as usize;
        }
        Some(frames)
    }

    /// `None` if it has run since it was counted.
    pub fn stack(&mut self, memory: &Memory, spot: &Spot) -> Option<(Vec<u64>, Option<Object>)> {
        let bytes = memory.bytes(spot.handle, RECORD_BYTES);
        let frames = self.frames(memory, Record(&bytes))?;
        let object = self.channel(memory, spot.handle, Record(&bytes));
        let after = memory.bytes(spot.handle, RECORD_BYTES);
        let is_off = Record(&after).word(self.layout.status) as u32 & !SCANNED != RUNNING;
        (is_off && after.get(self.layout.turns) == Some(&spot.turns)).then_some((frames, object))
    }

    /// Of those that it waits for, the one that is most like a pool.
    fn channel(&self, memory: &Memory, goroutine: u64, record: Record) -> Option<Object> {
        // Its list of waiters' records moves from version to version, and is the one pointer that leads back to it.
        let words = (self.layout.turns.next_multiple_of(8)..RECORD_BYTES).step_by(8);
        let is_pointer = |word: &u64| word.is_multiple_of(8) && (word ^ goroutine) >> 36 == 0;
        let mut pointers = words.map(|offset| record.word(offset)).filter(is_pointer);
        let first = pointers.find(|&pointer| memory.word(pointer) == Some(goroutine))?;
        let describe = |address: u64| {
            let [length, capacity, _, size]: [u64; 4] =
                bytemuck::cast(memory.read::<32>(address).ok()?);
            Some(Object {
                address,
                capacity,
                has_permits: capacity != 0 && length == capacity && size as u16 == 0,
            })
        };
        let channels = parked::channels(memory, first, self.table.minor).filter_map(describe);
        channels.max_by_key(|object| (object.has_permits, object.capacity, object.address))
    }

    /// The descriptor for which it waits in the network poller. Its stack points to the poller's record of that,
    /// which points back.
    pub fn descriptor(&self, memory: &Memory, spot: &Spot) -> Option<u32> {
        const SEARCHED_WORDS: u64 = 20;
        let (pages, goroutine) = (Pages::of(memory), spot.handle);
        let sp = memory.word(goroutine.wrapping_add(SAVED_SP.into()))?;
        let words = (0..SEARCHED_WORDS).filter_map(|index| pages.word(sp.wrapping_add(8 * index)));
        // Such records are not in the heap.
        let mut pointers = words.filter(|word| {
            word.is_multiple_of(8) && *word >> 40 != 0 && (word ^ goroutine) >> 36 != 0
        });
        pointers.find_map(|pointer| {
            let record: [u64; 6] = bytemuck::cast(memory.read::<48>(pointer).ok()?);
            let descriptor = u32::try_from(record[1]).ok().filter(|&number| number > 2);
            descriptor.filter(|_| record[3..].contains(&goroutine))
        })
    }
}
