//! lockd-sync's locks against those of other libraries. No daemon runs.

use anyhow::Result;
use lockd_bench::{OTHERS, TWINS};

use super::Run;
use crate::build::Executable::{self, Bare, Instrumented};
use crate::order::interleave;
use crate::sheet::Bound::{AtLeast, AtMost};
use crate::sheet::Sheet;
use crate::worker::{self, Case, PAIR, THROUGHPUT, WORST_WAIT};

pub fn uncontended(run: &Run, sheet: &mut Sheet) -> Result<()> {
    measure(run, &[None], sheet)
}

pub fn contended(run: &Run, sheet: &mut Sheet) -> Result<()> {
    measure(
        run,
        &Vec::from_iter(run.threads.iter().copied().map(Some)),
        sheet,
    )
}

fn measure(run: &Run, threads: &[Option<u16>], sheet: &mut Sheet) -> Result<()> {
    let cases: Vec<_> = threads.iter().copied().flat_map(field).collect();
    for (case, build) in interleave(&cases, run.rounds) {
        worker::enter(sheet, &name(case, build), case.sample(build, run.shape)?);
    }
    threads.iter().for_each(|&threads| judge(sheet, threads));
    Ok(())
}

/// Cases that are compared stand close together, so that they meet the same noise.
fn field(threads: Option<u16>) -> impl Iterator<Item = (Case, Executable)> {
    let twins = TWINS.iter().flat_map(|&(ours, theirs)| [ours, theirs]);
    let bare = twins.chain(OTHERS.iter().copied()).map(|lock| (lock, Bare));
    bare.chain([("mutex", Instrumented)])
        .map(move |(lock, build)| (Case { lock, threads }, build))
}

fn name(case: Case, build: Executable) -> String {
    case.name(if build == Bare {
        "bare"
    } else {
        "instrumented"
    })
}

fn judge(sheet: &mut Sheet, threads: Option<u16>) {
    let bare = |lock| name(Case { lock, threads }, Bare);
    let mutex = name(
        Case {
            lock: "mutex",
            threads,
        },
        Instrumented,
    );
    // `sign` is 1 where more is better, and -1 where less is.
    let better_peer = |sheet: &Sheet, figure, sign: f64| {
        let score = |peer| sheet.spread(&bare(peer), figure).map(|s| sign * s.median);
        bare(if score("std") > score("parking_lot") {
            "std"
        } else {
            "parking_lot"
        })
    };

    if threads.is_none() {
        for &(ours, twin) in TWINS {
            sheet.compare([&bare(ours), &bare(twin)], PAIR, AtMost(1.05));
        }
        // The throughput target once more, where no work dilutes the cost of the lock.
        sheet.compare(
            [&mutex, &better_peer(sheet, PAIR, -1.0)],
            PAIR,
            AtMost(1.0 / 0.95),
        );
        return;
    }
    sheet.compare(
        [&mutex, &better_peer(sheet, THROUGHPUT, 1.0)],
        THROUGHPUT,
        AtLeast(0.95),
    );
    sheet.compare([&mutex, &bare("parking_lot")], WORST_WAIT, AtMost(1.0));
    if threads == Some(8) {
        sheet.compare(
            [&bare("heartbeat"), &bare("mcs")],
            THROUGHPUT,
            AtLeast(20.0),
        );
    }
}

#[cfg(test)]
mod tests {
    use lockd_bench::Sample;

    use super::*;

    /// The missed targets of a run in which all cases tie, but for the heartbeat lock's lead and
    /// for `odd`, which is `slowdown` times worse in every way.
    fn missed(odd: (&str, Executable), slowdown: f64) -> Vec<String> {
        let mut sheet = Sheet::default();
        for threads in [None, Some(8)] {
            for (case, build) in field(threads) {
                let cost = if case.lock == "heartbeat" { 0.04 } else { 1.0 };
                let cost = if (case.lock, build) == odd {
                    cost * slowdown
                } else {
                    cost
                };
                let sample = Sample {
                    pair_nanoseconds: Some(cost),
                    throughput: Some(1.0 / cost),
                    worst_wait_seconds: Some(cost),
                    ..Sample::default()
                };
                worker::enter(&mut sheet, &name(case, build), sample);
            }
            judge(&mut sheet, threads);
        }
        let missed = sheet.targets.into_iter().filter(|verdict| !verdict.met);
        missed.map(|verdict| verdict.target).collect()
    }

    #[test]
    fn each_target_is_missed_just_past_its_bound() {
        let (twin, heartbeat, wait) = (
            ["ns per lock and unlock: bare clh / bare ck-clh"],
            ["million per second: bare heartbeat x8 / bare mcs x8"],
            ["worst wait in ms: instrumented mutex x8 / bare parking_lot x8"],
        );
        let against_std = [
            "ns per lock and unlock: instrumented mutex / bare std",
            "million per second: instrumented mutex x8 / bare std x8",
        ];
        for (odd, within, past, targets) in [
            (("clh", Bare), 1.04, 1.06, &twin[..]),
            (("heartbeat", Bare), 1.24, 1.26, &heartbeat),
            (("mutex", Instrumented), 1.0, 1.01, &wait),
            (("std", Bare), 0.96, 0.94, &against_std),
        ] {
            assert_eq!(missed(odd, within), [""; 0], "{odd:?}");
            assert_eq!(missed(odd, past), targets, "{odd:?}");
        }
    }
}
