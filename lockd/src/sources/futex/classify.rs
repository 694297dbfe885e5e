//! Decides what a futex is: a lock, an idle wait, or something that cannot be told.

use lockd_common::sources::futex::{FutexCounts, Shape};

use super::kinds::FutexKind::{self, *};
use crate::model::Role;
use crate::model::rules::primitives::{self, Primitive};
use crate::model::stats::Stats;

/// What a sleeper's stack says. A later variant outweighs an earlier one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hint {
    #[default]
    None,
    /// A thread's own futex, on which it sleeps for any reason.
    Parker,
    /// A condition variable, from which a program may have built a lock.
    Condition,
    /// The same, unless it is retaking the mutex.
    PthreadCondition,
    Idle,
    Lock(FutexKind),
}

impl Hint {
    /// `functions` are the runtime's frames at the top of the stack, innermost first. The first that is known decides.
    pub fn of<'a>(functions: impl IntoIterator<Item = &'a str>) -> Self {
        let functions = Vec::from_iter(functions.into_iter().map(primitives::of));
        let has = |wanted| functions.iter().any(|known| known.contains(&wanted));
        let hints =
            (functions.iter()).filter_map(|known| known.iter().find_map(Self::from_primitive));
        // What a thread is parked for is further out.
        match hints
            .min_by_key(|&hint| hint == Self::Parker)
            .unwrap_or_default()
        {
            Self::Lock(LibcLock) | Self::None if has(Primitive::Allocator) => {
                Self::Lock(MallocLock)
            }
            Self::Condition | Self::PthreadCondition if has(Primitive::Barrier) => Self::Idle,
            hint => hint,
        }
    }

    fn from_primitive(primitive: &Primitive) -> Option<Self> {
        Some(match primitive {
            Primitive::PthreadMutex => Self::Lock(PthreadMutex),
            Primitive::PthreadRwlockRead => Self::Lock(PthreadRwlockRead),
            Primitive::PthreadRwlockWrite => Self::Lock(PthreadRwlockWrite),
            Primitive::LibcLock => Self::Lock(LibcLock),
            Primitive::StdMutex => Self::Lock(StdMutex),
            Primitive::StdRwlockRead => Self::Lock(StdRwlockRead),
            Primitive::StdRwlockWrite => Self::Lock(StdRwlockWrite),
            Primitive::PthreadCondition => Self::PthreadCondition,
            Primitive::Condition => Self::Condition,
            Primitive::Parker => Self::Parker,
            Primitive::NoLock | Primitive::Barrier | Primitive::Join => Self::Idle,
            _ => return None,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict {
    pub kind: FutexKind,
    /// Whether the lock's owner word really holds its holder's thread id.
    pub names_owner: bool,
}

/// `None` for an idle wait.
pub fn classify(shape: Shape, hint: Hint, counts: &FutexCounts) -> Option<Verdict> {
    let is_reused = counts.repeats >= 3;
    let kind = match (hint, shape) {
        (_, Shape::MuslMutex | Shape::MuslOwned) => PthreadMutex,
        (_, Shape::MuslRwlock) => PthreadRwlock,
        (Hint::Idle, _) if shape.is_parked() => return None,
        (_, Shape::ParkedMutex) => ParkingLotMutex,
        (_, Shape::ParkedRead) => ParkingLotRwlockRead,
        (_, Shape::ParkedWrite) => ParkingLotRwlockWrite,
        (Hint::Lock(kind), _) => kind,
        (Hint::None | Hint::PthreadCondition, Shape::Two | Shape::Owned)
            if counts.usually_names_owner() =>
        {
            PthreadMutex
        }
        (Hint::Condition | Hint::PthreadCondition, _) if is_woken_by_peers(counts) => Unclassified,
        (Hint::Idle | Hint::Condition | Hint::PthreadCondition, _) => return None,
        (Hint::None, Shape::Semaphore) if counts.wakes.is_handed_on() => Semaphore,
        (Hint::None, Shape::Other)
            if counts.wakes.is_handed_on() && counts.has_a_locked_value() =>
        {
            FutexMutex
        }
        (Hint::None, Shape::Two | Shape::Owned) if is_reused => FutexMutex,
        (Hint::None, Shape::MuslInternal) if is_reused => LibcLock,
        _ => Unclassified,
    };
    let names_owner = match shape {
        Shape::Two | Shape::Owned | Shape::MuslOwned => kind == PthreadMutex,
        Shape::Three => kind.is_glibc_rwlock(),
        _ => false,
    };
    Some(Verdict { kind, names_owner })
}

/// Fewer say nothing of how a futex is used.
pub const LEAST_PEER_WAKES: u64 = 8;

/// Whether most of its waiting is ended by threads that wait for it at other times. Only one that processes share
/// is asked, since the census judges the others.
pub fn is_woken_by_peers(counts: &FutexCounts) -> bool {
    counts.sleeps.shared.inode != 0
        && counts.wakes.by_peers >= LEAST_PEER_WAKES
        && counts.peer_wait_ns >= counts.sleeps.wait_ns / 2
}

impl Verdict {
    pub fn is_lock(self) -> bool {
        self.kind != Unclassified
    }

    pub fn stats(self, counts: &FutexCounts) -> Stats {
        let by_release = Stats::of_sleeps(&counts.sleeps);
        // Of several readers, only the last wakes anyone. Only a writer keeps readers waiting, or is named as owner.
        let has_one_holder = self.names_owner
            || matches!(self.kind.described().role, Role::Exclusive | Role::Reader);
        let holders = by_release.holders.filter(|_| has_one_holder);
        Stats {
            holders,
            contended_holds: by_release
                .contended_holds
                .filter(|_| self.kind != Unclassified),
            ..by_release
        }
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn locks_idle_waits_and_the_rest_are_told_apart() {
        let counts = |repeats, owners_seen| FutexCounts {
            owners_sought: 10,
            repeats,
            owners_seen,
            ..FutexCounts::default()
        };
        let cases = [
            (
                Shape::Two,
                "pthread_mutex_lock",
                counts(0, 0),
                Some(("pthread_mutex", true)),
            ),
            (Shape::Other, "pthread_cond_wait", counts(9, 0), None),
            (
                Shape::Two,
                "pthread_cond_wait",
                counts(9, 9),
                Some(("pthread_mutex", true)),
            ),
            (Shape::Two, "pthread_barrier_wait", counts(0, 0), None),
            (
                Shape::Two,
                "std::sys::sync::mutex::futex::Mutex::lock_contended",
                counts(9, 9),
                Some(("std_mutex", false)),
            ),
            (
                Shape::Two,
                "pthread_rwlock_wrlock",
                counts(9, 0),
                Some(("pthread_rwlock_write", false)),
            ),
            (
                Shape::Three,
                "pthread_rwlock_rdlock",
                counts(9, 9),
                Some(("pthread_rwlock_read", true)),
            ),
            (
                Shape::Other,
                "sem_wait",
                counts(9, 0),
                Some(("unclassified", false)),
            ),
            // No symbols: a mutex by its behaviour, and a condition variable that happened to be at 2.
            (Shape::Two, "", counts(9, 1), Some(("futex_mutex", false))),
            (Shape::Two, "", counts(0, 0), Some(("unclassified", false))),
            (
                Shape::MuslMutex,
                "",
                counts(0, 0),
                Some(("pthread_mutex", false)),
            ),
            (
                Shape::MuslOwned,
                "",
                counts(0, 0),
                Some(("pthread_mutex", true)),
            ),
            (
                Shape::MuslInternal,
                "",
                counts(9, 0),
                Some(("libc_lock", false)),
            ),
        ];
        for (shape, function, counts, expected) in cases {
            let verdict = classify(shape, Hint::of(["syscall", function]), &counts);
            assert_eq!(
                verdict.map(|verdict| (verdict.kind.label(), verdict.names_owner)),
                expected,
                "{function}"
            );
        }
    }

    #[test]
    fn a_programs_own_names_give_no_hint() {
        for function in [
            "shop::JoinTable::lock",
            "shop::join::Index::lock",
            "shop::ParkerHouse::lock",
            "shop::WriteBarrier::lock",
            "shop::OnceAday::lock",
            "shop::malloc_stats::Table::lock",
            "std::unique_lock<shop::Barrier>::lock",
            "<lock_api::Mutex<shop::Raw, std::sync::mpmc::Sender<u8>>>::lock",
            "__pyx_f_shop_join",
            "futex_rejoin",
        ] {
            assert_eq!(Hint::of(["syscall", function]), Hint::None, "{function}");
        }
        let beside_a_condition = ["pthread_cond_wait", "shop::BarrierPool::wait"];
        assert_eq!(Hint::of(beside_a_condition), Hint::PthreadCondition);
    }

    #[test]
    fn the_libraries_idle_waits_do() {
        for function in [
            "__pthread_clockjoin_ex",
            "std::thread::join",
            "std::thread::JoinInner<T>::join",
            "<std::sys::thread::unix::Thread>::join",
            "std::thread::park_timeout",
            "<std::thread::thread::Thread>::park",
            "std::sys::sync::thread_parking::futex::Parker::park",
            "std::sync::mpmc::list::Channel<T>::recv::{{closure}}",
            "std::sync::barrier::Barrier::wait",
            "std::__atomic_futex_unsigned_base::_M_futex_wait_until",
            "__pthread_once_slow.isra.0",
            "SimpleQueue.get",
        ] {
            assert_eq!(Hint::of(["syscall", function]), Hint::Idle, "{function}");
        }
    }
}
