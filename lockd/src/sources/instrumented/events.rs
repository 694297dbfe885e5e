//! Decodes this source's events.

use bytemuck::try_pod_read_unaligned as read;
use lockd_common::arena::CELL_BYTES;
use lockd_common::sources::instrumented::ARENAS;
use lockd_common::sources::instrumented::events::{
    CHUNK, COPIED, Chunk, Copied, OPENED, Opened, REPORTED, Reported, TaskStack,
};

/// What happened to one arena.
#[derive(Debug)]
pub enum Event {
    Opened {
        base: u64,
    },
    /// A piece of its last copy, from the cell with the index `first`.
    Chunk {
        first: u64,
        cells: Vec<u8>,
    },
    /// The last copy is over. It should have had so many cells.
    Copied {
        cells: u64,
    },
    Reported(Box<Reported>, Option<Box<TaskStack>>),
}

/// The number of the arena, and the event.
pub fn decode(kind: u32, bytes: &[u8]) -> Option<(usize, Event)> {
    let (arena, event) = match kind {
        OPENED => {
            let Opened { arena, base, .. } = read(bytes).ok()?;
            (arena, Event::Opened { base })
        }
        CHUNK => {
            let Chunk {
                arena,
                first,
                cells,
                bytes,
                ..
            } = read(bytes).ok()?;
            let cells = bytes
                .get(..(cells as usize).checked_mul(CELL_BYTES)?)?
                .to_vec();
            (arena, Event::Chunk { first, cells })
        }
        COPIED => {
            let Copied { arena, cells, .. } = read(bytes).ok()?;
            (arena, Event::Copied { cells })
        }
        REPORTED => {
            let (event, stack) = bytes.split_at_checked(size_of::<Reported>())?;
            let event: Box<Reported> = Box::new(read(event).ok()?);
            let stack = read(stack).ok().map(Box::new);
            (event.arena, Event::Reported(event, stack))
        }
        _ => return None,
    };
    (arena < ARENAS as u64).then_some((arena as usize, event))
}
