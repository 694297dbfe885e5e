//! The rule, on made-up figures.

use super::{Advice, Cell};
use crate::spread::Spread;

fn cell(lock: &'static str, threads: u16, throughput: f64, fairness: f64, worst_ms: f64) -> Cell {
    let exactly = |value| Spread::of(&[value]).unwrap();
    Cell {
        lock,
        threads,
        throughput: exactly(throughput),
        p999_wait_seconds: exactly(0.0),
        worst_wait_seconds: exactly(worst_ms / 1e3),
        fairness: exactly(fairness),
        wasted_spin_cpus: None,
    }
}

#[test]
fn mutex_wins_a_tie_and_loses_to_a_better_lock() {
    // Throughput, fairness and worst wait of tas, against 100, 1 and 4 ms.
    for ((throughput, fairness, worst_ms), lock, reason) in [
        ((95.0, 1.0, 4.0), "mutex", "100% of the best"),
        (
            (105.0, 1.0, 3.0),
            "mutex",
            "tas is no more than a tenth faster",
        ),
        (
            (105.0, 1.0, 9.0),
            "mutex",
            "tas is faster but makes a thread wait",
        ),
        ((150.0, 0.5, 4.0), "mutex", "tas is faster but is unfair"),
        ((150.0, 1.0, 4.0), "tas", "100% of the best"),
        (
            (95.0, 1.0, 1.5),
            "tas",
            "mutex is faster but makes a thread wait",
        ),
        ((900.0, 0.5, 4.0), "tas", "No lock was both fast and fair"),
    ] {
        let cells = [
            cell("tas", 2, throughput, fairness, worst_ms),
            cell("mutex", 2, 100.0, 1.0, 4.0),
        ];
        let advice = Advice::of(&cells, &[2]).unwrap();
        assert_eq!(advice.lock, lock, "{advice:?}");
        assert!(advice.reasons.concat().contains(reason), "{advice:?}");
    }
}

#[test]
fn a_lock_is_judged_by_its_worst_thread_count() {
    let mut cells = [
        cell("mcs", 2, 100.0, 1.0, 1.0),
        cell("mcs", 8, 2.0, 1.0, 90.0),
        cell("ttas", 2, 70.0, 1.0, 1.0),
        cell("ttas", 8, 50.0, 1.0, 9.0),
    ];
    cells[1].wasted_spin_cpus = Some(1.9);
    assert_eq!(Advice::of(&cells, &[2]).unwrap().lock, "mcs");
    let advice = Advice::of(&cells, &[2, 8]).unwrap();
    assert_eq!(advice.lock, "ttas");
    let warning = "Avoid mcs: 4.0% of the best throughput at 8 threads, with 1.9 CPUs";
    assert!(advice.avoid[0].starts_with(warning), "{advice:?}");
}

#[test]
fn noisy_rounds_are_admitted() {
    for (rounds, doubted) in [([97.0, 100.0, 103.0], false), ([60.0, 100.0, 140.0], true)] {
        let mut only = cell("tas", 1, 0.0, 1.0, 0.0);
        only.throughput = Spread::of(&rounds).unwrap();
        let reasons = Advice::of(&[only], &[1]).unwrap().reasons.concat();
        assert_eq!(reasons.contains("more --rounds"), doubted);
    }
}

#[test]
fn runs_without_work_give_no_advice() {
    assert!(Advice::of(&[cell("tas", 1, 0.0, 1.0, 0.0)], &[1]).is_none());
}
