//! What may hide a lock, so that "no findings" is not taken for "nothing to fix".

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::Thresholds;
use crate::model::clock::seconds;
use crate::model::units::duration;
use crate::model::{BlindSpot, Frame, Health, OtherWait, SourceState, Trace, rules};
use crate::totals::{Recent, Service};

const OTHER_WAITS: usize = 10;
/// Of each sort.
const MOST: usize = 50;

/// The heaviest, each with whether it resembles a lock. Those that do come first.
fn heavy<'a>(recent: &'a [Recent], thresholds: &Thresholds) -> Vec<(bool, &'a Recent)> {
    let resembles_lock = |recent: &Recent| {
        let least = thresholds.min_threads_waiting * seconds(recent.active_ns);
        recent.clues.resembles_lock && recent.stats.seconds_lost() >= least
    };
    let mut heavy: Vec<_> = (recent.iter())
        .filter(|recent| !recent.labels.kind.is_lock())
        .filter(|recent| recent.stats.seconds_lost() >= thresholds.min_time_lost.as_secs_f64())
        .map(|recent| (resembles_lock(recent), recent))
        .collect();
    heavy.sort_by_key(|&(resembles, recent)| Reverse((resembles, recent.stats.lost_ns())));
    heavy.truncate(OTHER_WAITS);
    heavy
}

/// How many there are for each service, with no need of the frames' names.
pub fn count(
    health: &Health,
    services: &BTreeMap<String, Service>,
    recent: &[Recent],
    thresholds: &Thresholds,
    lost_waits: bool,
) -> BTreeMap<String, u64> {
    let plain = find(health, services, &[], lost_waits).into_iter();
    let like_locks = (heavy(recent, thresholds).into_iter())
        .filter(|&(resembles, _)| resembles)
        .map(|(_, wait)| wait.labels.service.clone());
    let mut counts = BTreeMap::from([(String::new(), 0)]);
    for service in (plain.map(|spot| spot.service.unwrap_or_default())).chain(like_locks) {
        *counts.entry(service).or_default() += 1;
    }
    counts
}

pub fn other_waits(recent: &[Recent], thresholds: &Thresholds) -> Vec<OtherWait> {
    let frames = |trace: &Option<Trace>| trace.as_ref().map(Frame::all_of).unwrap_or_default();
    let describe = |(resembles_lock, recent): (bool, &Recent)| OtherWait {
        labels: recent.labels.clone(),
        sleeps: recent.stats.waiting.contentions,
        wait_ns: recent.stats.lost_ns(),
        resembles_lock,
        sleeper: frames(&recent.clues.sleeper),
        waker: frames(&recent.clues.waker),
        rule: recent.clues.sleeper.as_ref().and_then(rules::suggest),
    };
    heavy(recent, thresholds)
        .into_iter()
        .map(describe)
        .collect()
}

/// `lost_waits` says that waiting has gone unrecorded lately.
pub fn find(
    health: &Health,
    services: &BTreeMap<String, Service>,
    other_waits: &[OtherWait],
    lost_waits: bool,
) -> Vec<BlindSpot> {
    let mut spots: Vec<_> = of_runtimes(services).take(MOST).collect();
    spots.extend(
        other_waits
            .iter()
            .filter(|wait| wait.resembles_lock)
            .map(of_wait),
    );
    spots.extend(health.sources.iter().filter_map(of_source));
    if health
        .sources
        .values()
        .any(|state| *state == SourceState::Unused)
    {
        spots.push(general(
            "With no target, lockd sees only the locks of lockd-sync and of the preload library.",
            "Watch every process with --all, or name a service with --pid, --exe or --cgroup; or do so under [targets].",
        ));
    } else if services.is_empty() {
        spots.push(general(
            "No process has been watched lately.",
            "Check the targets, and the log.",
        ));
    }
    if lost_waits {
        spots.push(general(
            "Some processes or waits were not recorded.",
            "The notes say which, and what to change.",
        ));
    }
    spots
}

fn general(unseen: impl Into<String>, advice: &str) -> BlindSpot {
    BlindSpot {
        service: None,
        unseen: unseen.into(),
        advice: advice.into(),
    }
}

fn of_runtimes(services: &BTreeMap<String, Service>) -> impl Iterator<Item = BlindSpot> {
    services.iter().flat_map(|(name, service)| {
        service.unseen.iter().map(move |unseen| BlindSpot {
            service: Some(name.clone()),
            unseen: format!("In {name}, lockd does not see {}.", unseen.locks),
            advice: unseen.advice.into(),
        })
    })
}

fn of_wait(wait: &OtherWait) -> BlindSpot {
    let (service, name) = (&wait.labels.service, &wait.labels.lock);
    BlindSpot {
        service: Some(service.clone()),
        unseen: format!(
            "In {service}, threads slept for {} at {name}, which is neither plainly idle nor a lock or a pool that lockd knows.",
            duration(seconds(wait.wait_ns))
        ),
        advice: "Its stack is under the other waits, and `lockd threads` shows it live. A rule makes a lock of it, or calls it idle.".into(),
    }
}

fn of_source((name, state): (&&str, &SourceState)) -> Option<BlindSpot> {
    match state {
        SourceState::Failed(cause) => Some(general(
            format!("The {name} source is off, so its locks are not seen: {cause}."),
            "Run `lockd doctor`.",
        )),
        SourceState::Off => Some(general(
            format!("The configuration turns the {name} source off, so its locks are not seen."),
            "Turn it on under [sources], and restart lockd.",
        )),
        SourceState::On | SourceState::Unused => None,
    }
}
