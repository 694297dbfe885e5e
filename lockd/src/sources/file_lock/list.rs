//! `/proc/locks`: the file locks that are held, each followed by those that wait for it.

use std::fs::File;
use std::io::Read;

/// Any user can make the list long.
const MOST_BYTES: u64 = 4 << 20;

/// Pairs of a process and the number of a lock that is held.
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
        for line in text.lines() {
            let words: Vec<&str> = line.split_whitespace().collect();
            let (side, number, pid) = match words[..] {
                [number, "->", _, _, _, pid, ..] => (&mut list.waiters, number, pid),
                [number, _, _, _, pid, ..] => (&mut list.holders, number, pid),
                _ => continue,
            };
            // The lock of an open file description has -1 for its process.
            let number = number.trim_end_matches(':').parse().ok();
            side.extend(number.map(|number| (pid.parse().ok(), number)));
        }
        list
    }

    /// The number of the lock that the process waits for, if it is just one, and who holds that.
    pub fn blocker_of(&self, pid: u32) -> Option<(u64, u32)> {
        let mut own = self
            .waiters
            .iter()
            .filter(|(waiter, _)| *waiter == Some(pid));
        let &(_, number) = own.next().filter(|_| own.next().is_none())?;
        let (holder, _) = self.holders.iter().find(|(_, held)| *held == number)?;
        Some((number, (*holder)?))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_waiter_has_the_number_of_the_lock_above_it() {
        let list = super::List::parse(
            "1: POSIX  ADVISORY  WRITE 70 fe:00:12 0 9\n\
             2: FLOCK  ADVISORY  WRITE 70 fe:00:13 0 EOF\n\
             2: -> FLOCK  ADVISORY  WRITE 71 fe:00:13 0 EOF\n\
             2:  -> FLOCK  ADVISORY  READ 72 fe:00:13 0 EOF\n\
             3: OFDLCK ADVISORY  READ -1 fe:00:14 0 EOF\n4:",
        );
        let blockers = [70, 71, 72].map(|pid| list.blocker_of(pid));
        assert_eq!(blockers, [None, Some((2, 70)), Some((2, 70))]);
    }
}
