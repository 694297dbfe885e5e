//! The protocol against its textbook table, and its invariants in every reachable state.

use lockd_mesi::protocol::Access::{Read, Write};
use lockd_mesi::protocol::State::{Exclusive as E, Invalid as I, Modified as M, Shared as S};
use lockd_mesi::protocol::{Line, Transaction};

#[test]
fn every_transition_of_two_caches() {
    let [fetch, take, upgrade] = [
        Transaction::Read,
        Transaction::ReadExclusive,
        Transaction::Upgrade,
    ]
    .map(Some);
    // The way to a state, that state, and what a read and a write by CPU 0 make of it.
    for (steps, before, read, write) in [
        (&[][..], [I, I], (fetch, [E, I]), (take, [M, I])),
        (&[(0, Read)], [E, I], (None, [E, I]), (None, [M, I])),
        (&[(0, Write)], [M, I], (None, [M, I]), (None, [M, I])),
        (&[(1, Read)], [I, E], (fetch, [S, S]), (take, [M, I])),
        (&[(1, Write)], [I, M], (fetch, [S, S]), (take, [M, I])),
        (
            &[(0, Read), (1, Read)],
            [S, S],
            (None, [S, S]),
            (upgrade, [M, I]),
        ),
    ] {
        for (access, (transaction, after)) in [(Read, read), (Write, write)] {
            let mut line = Line::new(2);
            for &(cpu, access) in steps {
                line.apply(cpu, access);
            }
            assert_eq!(line.states(), before);
            assert_eq!(line.apply(0, access), transaction, "{before:?} {access:?}");
            assert_eq!(line.states(), after, "{before:?} {access:?}");
        }
    }
}

#[test]
fn one_writer_or_many_readers_and_no_stale_copy() {
    const CPUS: usize = 4;
    let mut reached = vec![Line::new(CPUS)];
    let mut explored = 0;
    while let Some(before) = reached.get(explored).cloned() {
        explored += 1;
        for (cpu, access) in (0..CPUS).flat_map(|cpu| [(cpu, Read), (cpu, Write)]) {
            let mut line = before.clone();
            let silent = line.apply(cpu, access).is_none();
            let story = format!("{before:?}, {access:?} by {cpu}, {line:?}");
            let (old, new) = (before.states(), line.states());
            let copies = new.iter().filter(|&&state| state != I).count();
            assert!(
                copies == 1 || !(new.contains(&M) || new.contains(&E)),
                "{story}"
            );
            assert!(access == Read || (new[cpu] == M && copies == 1), "{story}");
            assert!(new[cpu] != I, "{story}");
            for other in (0..CPUS).filter(|&other| other != cpu) {
                assert!(old[other] != I || new[other] == I, "{story}");
                assert!(!silent || old[other] == new[other], "{story}");
            }
            if reached.iter().all(|known| known.states() != new) {
                reached.push(line);
            }
        }
    }
    // No copy, one modified, one exclusive, or any two or more that share.
    assert_eq!(reached.len(), 1 + CPUS + CPUS + ((1 << CPUS) - CPUS - 1));
}
