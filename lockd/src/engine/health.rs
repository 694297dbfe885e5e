//! How lockd itself is doing.

use std::collections::BTreeMap;

use lockd_common::process::LAUNCHER;

use super::problems::Problems;
use super::surveyor::SUFFICIENT_PERIOD_NS;
use super::tracker::Surveying;
use crate::bpf::Bpf;
use crate::model::losses::{self, HOOK_SKIPPED, Reason};
use crate::model::units::duration;
use crate::model::{Fill, Health, clock};
use crate::process::pods::Pods;
use crate::sources;
use crate::totals::Totals;

/// Every reason, so that its first drop is an increase.
pub fn lost_in_kernel(bpf: &Bpf) -> impl Iterator<Item = (&'static Reason, u64)> {
    let lost =
        |(reason, loss): losses::Counted| (reason, loss.map_or(0, |loss| bpf.maps.lost(loss)));
    let skipped = (&HOOK_SKIPPED, bpf.object.skipped_runs());
    sources::reasons().into_iter().map(lost).chain([skipped])
}

/// `own` are the fills of the sources' maps.
pub fn of(
    bpf: &Bpf,
    totals: &Totals,
    problems: &Problems,
    own: impl Iterator<Item = (&'static str, Fill)>,
) -> Health {
    let mut dropped: BTreeMap<&str, u64> = totals.dropped().collect();
    for (reason, count) in lost_in_kernel(bpf) {
        let total = dropped.entry(reason.label).or_default();
        *total = total.saturating_add(count);
    }
    let counts = dropped.iter().map(|(&label, &count)| (label, count));
    let mut gaps = losses::in_words(&sources::reasons(), counts, problems.count());
    gaps.extend(bpf.no_sampling.clone());
    gaps.extend(bpf.object.no_returns());
    let maps = &bpf.maps;
    let shared = [
        ("processes", maps.processes.fill()),
        ("threads", maps.threads.fill()),
        ("sleeps", maps.sleeps.fill()),
    ];
    let watched = maps
        .processes
        .entries()
        .filter(|(_, process)| process.flags & LAUNCHER == 0);
    Health {
        processes_watched: watched.count() as u64,
        attach_errors: problems.count(),
        dropped,
        gaps,
        maps: shared.into_iter().chain(own).collect(),
        sources: bpf.sources.clone(),
        ..Health::default()
    }
}

pub fn add_survey(health: &mut Health, surveying: &Surveying, period_ns: u64) {
    health.sampled = surveying.windows.traced_shares();
    health.survey_period_ns = Some(period_ns);
    health.is_over_budget = surveying.budget.is_exceeded();
    if health.is_over_budget {
        health.gaps.push(
            "lockd cannot keep to its CPU budget, so it seldom traces. Holders and causes may be missing; raise cpu_budget, \
             or exclude services with many threads or instrumented ones.".into(),
        );
    }
    if period_ns > SUFFICIENT_PERIOD_NS {
        let period = duration(clock::seconds(period_ns));
        health.gaps.push(format!(
            "There are so many threads that lockd looks at them only every {period}, to keep to its CPU budget. Estimates are rougher; raise cpu_budget."
        ));
    }
}

pub fn add_kubernetes(health: &mut Health, pods: &Pods) {
    let trouble = pods.trouble();
    health.kubernetes_up = Some(trouble.is_none());
    health.gaps.extend(trouble.map(|trouble| {
        format!("New containers are named by their ids, for want of the Kubernetes API server: {trouble}.")
    }));
}

/// Remembers when waiting last went unrecorded.
#[derive(Default)]
pub struct LostWaits {
    count: u64,
    /// When that count was first seen.
    at: u64,
}

impl LostWaits {
    /// Whether it has happened within `period_ns`, as far as the calls so far show.
    pub fn lately(&mut self, health: &Health, period_ns: u64) -> bool {
        let hiding = sources::reasons()
            .into_iter()
            .filter(|(reason, _)| reason.hides_waiting);
        let counts = hiding.filter_map(|(reason, _)| health.dropped.get(reason.label));
        let count = counts.fold(health.attach_errors, |sum, &count| {
            sum.saturating_add(count)
        });
        if count != self.count {
            (self.count, self.at) = (count, clock::now());
        }
        count > 0 && clock::now() - self.at < period_ns
    }
}
