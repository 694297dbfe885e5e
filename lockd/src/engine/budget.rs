//! Holds lockd to a share of the host's CPU time, by sampling the services that cost most. See
//! [`lockd_common::cost`].

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::time::Duration;

use lockd_common::cost::SLICE_BITS;
use lockd_common::process::Image;

use super::tracker::Tracker;
use crate::model::{Unseen, clock};

/// A service is watched for at least one part of the time in so many.
const MOST_ONE_IN: u64 = 32;
/// A service that takes less of the budget than this is not worth the loss of its exact counts.
const LEAST_SHARE: f64 = 0.05;
/// A service is watched more only if that leaves the cost below this share of the budget.
const HEADROOM: f64 = 0.8;

static SAMPLED: Unseen = Unseen {
    locks: Cow::Borrowed(
        "every wait, since it samples there to keep to its CPU budget. The figures are estimates, and may miss one long wait or a deadlock",
    ),
    advice: "Raise cpu_budget, or take an exact look with `lockd record`.",
    is_runtime: false,
};

/// Costs are in CPUs: CPU time for each unit of time.
#[derive(Default)]
pub struct Budget {
    /// The share of all CPUs, if there is a budget.
    pub share: Option<f64>,
    /// When the last round ended, and all that had been spent by then.
    before: (u64, u64),
    /// The cost in that round.
    last_cost: f64,
    services: BTreeMap<String, Service>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Service {
    cost: f64,
    /// In the round before. One timed run whose CPU was stolen must not cost a service its exact counts.
    earlier_cost: f64,
    one_in: u64,
}

impl Budget {
    pub fn new(share: Option<f64>, tracker: &Tracker) -> Self {
        Self {
            share,
            before: (clock::now(), tracker.driver.cost().total_ns()),
            ..Self::default()
        }
    }

    /// Those that are sampled, each with the share of the time that it is watched.
    pub fn sampled(&self) -> BTreeMap<String, f64> {
        let sampled = self
            .services
            .iter()
            .filter(|(_, service)| service.one_in > 1);
        sampled
            .map(|(name, service)| (name.clone(), 1.0 / service.one_in as f64))
            .collect()
    }

    /// Call it right after a reading.
    pub fn keep(&mut self, tracker: &mut Tracker) {
        let (now, spent) = (clock::now(), tracker.driver.cost().total_ns());
        let (then, spent_then) = std::mem::replace(&mut self.before, (now, spent));
        let elapsed = (now - then).max(1) as f64;
        let cost = spent.saturating_sub(spent_then) as f64 / elapsed;
        // One costly round may be a report, or a new program's symbols.
        let lasting = cost.min(std::mem::replace(&mut self.last_cost, cost));
        if self.share.is_none() && self.services.is_empty() {
            return;
        }
        self.measure(tracker, elapsed);
        match self.share {
            Some(share) => {
                adjust(
                    &mut Vec::from_iter(self.services.values_mut()),
                    [lasting, cost],
                    share * cpus() as f64,
                );
            }
            None => self.services.clear(),
        }
        self.apply(tracker);
    }

    fn measure(&mut self, tracker: &mut Tracker, elapsed: f64) {
        let before = std::mem::take(&mut self.services);
        let processes = tracker.driver.bpf.maps.processes_by_image();
        for (&image, watched) in &mut tracker.watchlist.images {
            let process = processes.get(&image);
            let Some(process) = process.filter(|_| tracker.driver.can_sample(image)) else {
                continue;
            };
            let name = &watched.target.service;
            let service = self.services.entry(name.clone()).or_insert_with(|| {
                let (earlier_cost, one_in) = before
                    .get(name)
                    .map_or((0.0, 1), |service| (service.cost, service.one_in));
                Service {
                    cost: 0.0,
                    earlier_cost,
                    one_in,
                }
            });
            service.cost += process
                .cost_ns
                .saturating_sub(std::mem::replace(&mut watched.cost_ns, process.cost_ns))
                as f64
                / elapsed;
        }
    }

    /// All the processes of a service are watched in the same slices, since they may share locks.
    fn apply(&self, tracker: &mut Tracker) {
        let mut exact_again: Vec<Image> = Vec::new();
        for (&image, watched) in &mut tracker.watchlist.images {
            let service = self
                .services
                .get(&watched.target.service)
                .filter(|_| tracker.driver.can_sample(image));
            let one_in = service.map_or(1, |service| service.one_in);
            if one_in > 1 {
                tracker.driver.bpf.sample(image, one_in);
                watched.totals.is_sampled = true;
                watched.target.unseen.insert(SAMPLED.clone());
            } else if watched.totals.is_sampled {
                exact_again.push(image);
            }
        }
        if !exact_again.is_empty() {
            exact_again
                .iter()
                .for_each(|&image| tracker.driver.bpf.sample(image, 1));
            // A thread that has been skipped stays so to the end of the slice.
            std::thread::sleep(Duration::from_nanos(3 << (SLICE_BITS - 1)));
        }
        // That finds the threads which fell asleep unrecorded, and may be stuck.
        exact_again
            .into_iter()
            .for_each(|image| tracker.adopt_again(image));
    }
}

pub fn cpus() -> u64 {
    aya::util::online_cpus().map_or(1, |cpus| cpus.len() as u64)
}

/// `costs` are lockd's whole: what has lasted for two rounds, and what the last round took.
fn adjust(services: &mut [&mut Service], [mut lasting, mut cost]: [f64; 2], budget: f64) {
    let least = LEAST_SHARE * budget;
    services.sort_by(|a, b| a.cost.total_cmp(&b.cost));
    for service in services.iter_mut() {
        while service.one_in > 1
            && (2.0 * service.cost < least || cost + service.cost < HEADROOM * budget)
        {
            cost += service.cost;
            (service.cost, service.one_in) = (2.0 * service.cost, service.one_in / 2);
        }
    }
    while lasting > budget
        && let Some(service) = (services.iter_mut())
            .filter(|service| {
                service.cost.min(service.earlier_cost) >= 2.0 * least
                    && service.one_in < MOST_ONE_IN
            })
            .max_by(|a, b| a.cost.total_cmp(&b.cost))
    {
        (service.cost, service.one_in) = (service.cost / 2.0, 2 * service.one_in);
        lasting -= service.cost;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Where services settle that cost so much unsampled, beside a `fixed` cost and a budget of 1.
    fn settle<const N: usize>(services: &mut [Service; N], full: [f64; N], fixed: f64) -> [u64; N] {
        let rounds = [(); 4].map(|()| {
            services.iter_mut().zip(full).for_each(|(service, full)| {
                service.cost = full / service.one_in as f64;
                service.earlier_cost = service.cost;
            });
            let cost = fixed + services.iter().map(|service| service.cost).sum::<f64>();
            adjust(&mut Vec::from_iter(services.iter_mut()), [cost; 2], 1.0);
            services.map(|service| service.one_in)
        });
        assert!(rounds.iter().all(|round| *round == rounds[0]), "{rounds:?}");
        rounds[0]
    }

    #[test]
    fn one_costly_round_leaves_a_service_exact() {
        let mut service = Service {
            cost: 0.5,
            earlier_cost: 0.01,
            one_in: 1,
        };
        adjust(&mut [&mut service], [3.0; 2], 1.0);
        assert_eq!(service.one_in, 1);
    }

    #[test]
    fn only_the_costly_are_sampled_and_only_while_they_are() {
        let mut services = [Service {
            cost: 0.0,
            earlier_cost: 0.0,
            one_in: 1,
        }; 3];
        assert_eq!(settle(&mut services, [0.5, 0.2, 0.01], 0.2), [1, 1, 1]);
        assert_eq!(settle(&mut services, [6.0, 0.2, 0.01], 0.2), [16, 1, 1]);
        assert_eq!(settle(&mut services, [0.1, 0.2, 0.01], 0.2), [1, 1, 1]);
        // No sampling can make up for a fixed cost.
        assert_eq!(settle(&mut services, [6.0, 0.08, 0.01], 3.0), [32, 1, 1]);
        assert_eq!(settle(&mut services, [0.0, 0.08, 0.01], 3.0), [1, 1, 1]);
    }
}
