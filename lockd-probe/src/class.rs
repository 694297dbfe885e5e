//! Gives each pair of name and kind a small number, the same one every time.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::ptr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use lockd_common::arena::{self as layout, CLASS_CELL, NAMED_AFTER_CODE, NAMED_AFTER_DATA, SHARED};

use crate::arena::Arena;
use crate::local;

/// Names past this many become `other`. The ids above it are kept for `other` of each kind.
const MAX_NAMED: u64 = 32_768;

type Cell = layout::Class<AtomicU64>;

static LAST_ID: AtomicU64 = AtomicU64::new(0);
/// Hash chains of cells, linked through their `private` word.
static CHAINS: [AtomicU64; 2048] = [const { AtomicU64::new(0) }; _];

/// An algorithm and a way of holding it: the `kind` label of the metrics.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kind {
    pub(crate) name: &'static str,
    pub(crate) shared: bool,
}

impl Kind {
    /// A mutex, or the write side of a reader-writer lock. Up to 40 bytes of `name` are kept.
    pub const fn exclusive(name: &'static str) -> Self {
        Self {
            name,
            shared: false,
        }
    }

    /// The read side of a reader-writer lock.
    pub const fn shared(name: &'static str) -> Self {
        Self { name, shared: true }
    }
}

/// Where a name came from, so that the daemon can look for a better one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// The program chose it.
    Given,
    /// It stands for the global lock at this address.
    Data(usize),
    /// It stands for the call that returns to this address.
    Code(usize),
}

/// The number of a name and a kind. Locks that share one are counted together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Class(pub u16);

impl Class {
    /// What [`Class::of`] returns when it cannot record a class now. Attempts on it are counted as
    /// dropped; ask again next time.
    pub const NONE: Self = Self(0);

    /// Finds or makes a class. Up to 304 bytes of `name` are kept.
    pub fn of(kind: Kind, name: &[u8], origin: Origin) -> Self {
        Self::with_flags(kind, name, origin, 0)
    }

    pub(crate) fn with_flags(kind: Kind, name: &[u8], origin: Origin, flags: u64) -> Self {
        let flags = flags | if kind.shared { SHARED } else { 0 };
        let id = local::exclusively(|_| {
            let arena = Arena::get()?;
            intern(arena, kind, name, origin, flags, MAX_NAMED).or_else(|| {
                arena.header().dropped_names.fetch_add(1, Relaxed);
                intern(arena, kind, b"other", Origin::Given, flags, u16::MAX.into())
            })
        });
        id.map_or(Self::NONE, Self)
    }
}

fn padded<const N: usize>(text: &[u8]) -> [u8; N] {
    std::array::from_fn(|i| text.get(i).copied().unwrap_or(0))
}

/// Two threads may both add a name. That is harmless: the daemon sums classes by name.
fn intern(
    arena: Arena,
    kind: Kind,
    name: &[u8],
    origin: Origin,
    flags: u64,
    max_id: u64,
) -> Option<u16> {
    let (kind_bytes, name) = (padded(kind.name.as_bytes()), padded(name));
    let mut hasher = DefaultHasher::new();
    (kind_bytes, name).hash(&mut hasher);
    let chain = &CHAINS[hasher.finish() as usize % CHAINS.len()];

    // Acquire: pairs with the Release that ends this function.
    let mut next = chain.load(Acquire);
    // SAFETY: a chain holds the addresses of whole cells, which are never freed, and ends in zero.
    while let Some(cell) = unsafe { ptr::with_exposed_provenance::<Cell>(next as usize).as_ref() } {
        if cell.kind == kind_bytes && cell.name == name {
            return Some(cell.id.load(Relaxed) as u16);
        }
        next = cell.private.load(Relaxed);
    }

    let id = LAST_ID
        .fetch_update(Relaxed, Relaxed, |last| (last < max_id).then_some(last + 1))
        .ok()?
        + 1;
    let (named_after, address) = match origin {
        Origin::Given => (0, 0),
        Origin::Data(address) => (NAMED_AFTER_DATA, address),
        Origin::Code(address) => (NAMED_AFTER_CODE, address),
    };
    let cell = arena.allocate(size_of::<Cell>())?.cast::<Cell>();
    // SAFETY: the cell is new and zeroed, and no one else reads past its first word yet.
    let cell = unsafe {
        (*cell).kind = kind_bytes;
        (*cell).name = name;
        &*cell
    };
    cell.id.store(id, Relaxed);
    cell.flags.store(flags | named_after, Relaxed);
    cell.address.store(address as u64, Relaxed);
    // Release: pairs with readers of the arena, who check this word first.
    cell.cell.store(CLASS_CELL, Release);
    let _ = chain.fetch_update(Release, Acquire, |head| {
        cell.private.store(head, Relaxed);
        Some(ptr::from_ref(cell).expose_provenance() as u64)
    });
    Some(id as u16)
}
