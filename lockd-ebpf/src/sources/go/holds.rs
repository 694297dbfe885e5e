//! A contended hold ends. Its holder is a goroutine, which may have run on several threads, and may
//! have been parked. That shows only as time in which no timer interrupt found it.

use aya_ebpf::bindings::BPF_ANY;
use lockd_common::process::Process;
use lockd_common::samples::Moment;
use lockd_common::scheduling::Cause;
use lockd_common::shares::{WHOLE, part, share};
use lockd_common::sources::go::{History, ID, TICKS};

use super::maps::{self, GO_UNTICKED};
use super::samples;
use crate::kernel::bpf;
use crate::kernel::maps::borrow;
use crate::kernel::settings::setting;
use crate::sample;
use crate::sleeps::release::{self, Ended};
use crate::sleeps::{Release, Stacks, blame, table};

/// After so many periods of the tick without one, a lock's short holds are not spent running.
const UNTICKED_PERIODS: u64 = 5;
/// A shorter hold has no time to park.
const SHORTEST_PARK_NS: u64 = 200_000;

/// The goroutine `holder` wakes another.
#[inline(never)]
pub fn release(process: &mut Process, woken: u64, holder: u64) -> Option<()> {
    let wait = &mut maps::waiter(process.image, woken)?.wait;
    let (counts, lock) = (table::counts(process, wait.lock)?, wait.lock);
    let release = Release {
        source: ID,
        stacks: Stacks::Inside,
        lock,
        address: lock,
    };
    let mut hold = release::end_hold(process, counts, &release, wait, bpf::now())?;
    bpf::add(&mut counts.releasers_seen, 1);
    let (mut ticks, mut sampled_at) = (0, 0);
    if let Some(history) = maps::history(process, holder) {
        release::charge_absences(
            counts,
            &mut hold,
            &mut history.absences,
            process.traced_since,
        );
        (ticks, sampled_at) = (ticks_in(&hold, history), history.sampled_at);
    }
    let (ticks, away) = (bpf::blur(ticks), hold.away);
    let is_ticked = bpf::blur(blame::sampled_share(process, &hold, WHOLE, 0)) != 0;
    if is_ticked {
        let parked = parked_share(process, &hold, ticks);
        release::charge(counts, &mut hold, Cause::Blocked as u32, parked);
    }
    release::count_hold(counts, &hold);
    let placed = bpf::blur(blame::sampled_share(
        process,
        &hold,
        WHOLE.saturating_sub(hold.away),
        away,
    ));
    if placed != 0 && (ticks != 0) | (sampled_at >= hold.from) {
        blame_inside(process, &hold, holder);
    }
    blame_unlock(
        process,
        &hold,
        part(hold.waiting_ns, WHOLE - placed),
        holder,
    )
}

#[inline(always)]
fn ticks_in(hold: &Ended, history: &History) -> u64 {
    // The sign of a difference, so that the verifier has no branch to follow.
    (history.ticks.iter()).fold(0, |count, &at| {
        count + (bpf::opaque(hold.from.wrapping_sub(at) as usize) >> 63) as u64
    })
}

#[inline(never)]
fn parked_share(process: &Process, hold: &Ended, ticks: u64) -> u64 {
    let (length, period) = (hold.until - hold.from, u64::from(setting!(tick_ns)));
    let unexplained = part(length, WHOLE - hold.away);
    let key = maps::key(process.image, hold.release.lock);
    let unticked_ns = match borrow(GO_UNTICKED.get_ptr_mut(&key)) {
        Some(sum) => {
            *sum = (*sum + unexplained) * u64::from(ticks == 0);
            *sum
        }
        None => {
            let _ = GO_UNTICKED.insert(&key, 0, BPF_ANY.into());
            0
        }
    };
    let parked = if ticks == TICKS as u64 || unexplained < SHORTEST_PARK_NS {
        0
    } else if unticked_ns > UNTICKED_PERIODS * period || (ticks == 0 && unexplained > 2 * period) {
        unexplained
    } else {
        unexplained.saturating_sub((ticks + 2) * period)
    };
    bpf::blur(share(parked, length))
}

#[inline(never)]
fn blame_inside(process: &mut Process, hold: &Ended, goroutine: u64) -> Option<()> {
    samples::send(Moment::Held, process, goroutine, |process, sample| {
        blame::describe_sampled(sample, process, hold)
    })
}

#[inline(never)]
fn blame_unlock(
    process: &mut Process,
    hold: &Ended,
    waiting_ns: u64,
    goroutine: u64,
) -> Option<()> {
    let weight = sample::pick(
        process,
        !hold.release.lock,
        waiting_ns,
        2 * blame::RATE,
        hold.until,
    );
    (weight != 0).then_some(())?;
    samples::send(Moment::Released, process, goroutine, |_, sample| {
        blame::describe_hold(sample, hold, weight);
        samples::add_frames(sample);
    })
}
