//! `/proc/locks`: the file locks that are held, each followed by those that wait for it.

use std::fs::File;
use std::hash::BuildHasher;
use std::io::Read;

use foldhash::fast::FixedState;

/// Any user can make the list long.
const MOST_BYTES: u64 = 4 << 20;

/// Pairs of a process and the id of a lock that is held. That is a hash of its line, but for the line's number,
/// which changes whenever any process takes a lock.
#[derive(Default)]
pub struct List {
    holders: Vec<(Option<u32>, u64)>,
    waiters: Vec<(Option<u32>, u64)>,
}

impl List {
    pub fn read() -> Self {
        let mut text = String::new();
        let read = |file: File| file.take(MOST_BYTES).read_to_string(&mut text);
        let _ = File::open("/proc/locks").and_then(read);
        Self::parse(&text)
    }

    fn parse(text: &str) -> Self {
        let mut list = Self::default();
        let mut id = 0;
        for line in text.lines() {
            let words: Vec<&str> = line.split_whitespace().collect();
            let (side, pid) = match words[..] {
                [_, "->", _, _, _, pid, ..] => (&mut list.waiters, pid),
                [_, _, _, _, pid, ..] => {
                    id = FixedState::default().hash_one(&words[1..]);
                    (&mut list.holders, pid)
                }
                _ => continue,
            };
            // The lock of an open file description has -1 for its process.
            side.push((pid.parse().ok(), id));
        }
        list
    }

    /// The id of the lock that the process waits for, if it is just one, and who holds that.
    pub fn blocker_of(&self, pid: u32) -> Option<(u64, u32)> {
        let mut own = self
            .waiters
            .iter()
            .filter(|(waiter, _)| *waiter == Some(pid));
        let &(_, id) = own.next().filter(|_| own.next().is_none())?;
        let (holder, _) = self.holders.iter().find(|(_, held)| *held == id)?;
        Some((id, (*holder)?))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_waiter_has_the_lock_above_it_wherever_that_is_listed() {
        let list = super::List::parse(
            "1: POSIX  ADVISORY  WRITE 70 fe:00:12 0 9\n\
             2: FLOCK  ADVISORY  WRITE 70 fe:00:13 0 EOF\n\
             2: -> FLOCK  ADVISORY  WRITE 71 fe:00:13 0 EOF\n\
             2:  -> FLOCK  ADVISORY  READ 72 fe:00:13 0 EOF\n\
             3: OFDLCK ADVISORY  READ -1 fe:00:14 0 EOF\n4:",
        );
        let blockers = [70, 71, 72].map(|pid| list.blocker_of(pid));
        let later = super::List::parse(
            "1: FLOCK  ADVISORY  WRITE 70 fe:00:13 0 EOF\n\
             1: -> FLOCK  ADVISORY  WRITE 71 fe:00:13 0 EOF\n\
             2: POSIX  ADVISORY  WRITE 70 fe:00:12 0 9\n\
             2: -> POSIX  ADVISORY  WRITE 73 fe:00:12 0 9",
        );
        let (id, _) = later.blocker_of(71).unwrap();
        assert_eq!(blockers, [None, Some((id, 70)), Some((id, 70))]);
        assert_ne!(later.blocker_of(73).unwrap().0, id);
    }
}
