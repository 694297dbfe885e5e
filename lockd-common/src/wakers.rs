//! The threads of its own process that have lately woken a thread from a futex.
//!
//! The waiters of a pool are woken by threads that use the pool too. Those of a work queue are not.

/// The latest wake-up at each of a few depths of the sleeper's stack, latest first, so that its brief sleeps on a
/// mutex do not crowd out the others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Wakers([Wake; 3]);

/// One wake-up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Wake {
    /// The thread that did it, by its id in its own namespace.
    pub waker: u32,
    /// The [`depth`] of the sleep.
    pub depth: u16,
    /// It differs from that of the wake-up before.
    number: u16,
}

/// What tells one thread's sleeps apart, by their stack pointer.
#[inline(always)]
pub const fn depth(stack_pointer: u64) -> u16 {
    (stack_pointer >> 3) as u16
}

impl Wakers {
    /// The sleeper has this stack pointer.
    #[inline(always)]
    pub fn note(&mut self, stack_pointer: u64, waker: u32) {
        let (depth, [latest, second, _]) = (depth(stack_pointer), self.0);
        if latest.depth != depth {
            if second.depth != depth {
                self.0[2] = second;
            }
            self.0[1] = latest;
        }
        self.0[0] = Wake {
            waker,
            depth,
            number: latest.number.wrapping_add(1),
        };
    }

    /// Those that `earlier` does not have.
    pub fn since(self, earlier: Self) -> impl Iterator<Item = Wake> {
        let all = self.0.into_iter();
        all.filter(move |wake| wake.waker != 0 && !earlier.0.contains(wake))
    }
}

#[cfg(test)]
mod tests {
    extern crate std;

    use super::*;

    #[test]
    fn the_same_waker_is_news_each_time_and_a_sleep_elsewhere_does_not_hide_it() {
        let mut wakers = Wakers::default();
        wakers.note(0x7000, 5);
        let earlier = wakers;
        assert_eq!(wakers.since(earlier).count(), 0);
        wakers.note(0x7000, 5);
        wakers.note(0x7010, 6);
        let news = wakers.since(earlier).map(|wake| (wake.depth, wake.waker));
        assert_eq!(
            std::vec::Vec::from_iter(news),
            [(depth(0x7010), 6), (depth(0x7000), 5)]
        );
    }
}
