//! The blocks of files that a worker has read lately.
//!
//! Some file systems, a container's overlay among them, cannot say whether a read would block. Each is then
//! a turn of a [worker](super::watchdog), and parsing a file takes a hundred small ones.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub const BYTES: usize = 16 << 10;
const KEPT: usize = 64;

/// A number for the open file, and the block's offset.
type Key = (u64, u64);

/// The newest is first.
fn kept() -> MutexGuard<'static, VecDeque<(Key, Arc<[u8]>)>> {
    static BLOCKS: Mutex<VecDeque<(Key, Arc<[u8]>)>> = Mutex::new(VecDeque::new());
    BLOCKS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Fills the start of `buffer` from the block that has `offset`, and returns how much of it. `fetch` reads the
/// block at an offset.
pub fn read(
    file: u64,
    buffer: &mut [u8],
    offset: u64,
    fetch: impl FnOnce(u64) -> io::Result<Vec<u8>>,
) -> io::Result<usize> {
    let within = (offset % BYTES as u64) as usize;
    let key = (file, offset - within as u64);
    let known = kept()
        .iter()
        .find(|(known, _)| *known == key)
        .map(|(_, block)| block.clone());
    let block = match known {
        Some(block) => block,
        None => {
            let block: Arc<[u8]> = fetch(key.1)?.into();
            let mut kept = kept();
            kept.truncate(KEPT - 1);
            kept.push_front((key, block.clone()));
            block
        }
    };
    io::Read::read(&mut block.get(within..).unwrap_or_default(), buffer)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_ends_with_its_block_or_its_file() {
        let file = Vec::from_iter((0..BYTES + 10).map(|at| (at % 251) as u8));
        let fetch = |start| Ok(file[start as usize..].iter().copied().take(BYTES).collect());
        for (offset, length) in [(5, 16), (BYTES - 3, 3), (BYTES + 4, 6), (BYTES + 20, 0)] {
            let mut buffer = [0; 16];
            assert_eq!(
                read(u64::MAX, &mut buffer, offset as u64, fetch).unwrap(),
                length
            );
            assert_eq!(buffer[..length], file[offset.min(file.len())..][..length]);
        }
    }
}
