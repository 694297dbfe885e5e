//! What has been seen of each service lately, beside its locks.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::Unseen;
use crate::model::census::Division;

/// More are not remembered.
const MOST: usize = 16_384;

#[derive(Clone, Default)]
pub struct Service {
    pub cpu_ns: u64,
    pub unseen: BTreeSet<Unseen>,
    pub division: Division,
}

/// The current period, then the one before.
#[derive(Default)]
pub struct Services([BTreeMap<String, Service>; 2]);

impl Services {
    pub fn add(&mut self, name: &str, cpu_ns: u64, unseen: &BTreeSet<Unseen>) {
        let current = &mut self.0[0];
        if !current.contains_key(name) && current.len() < MOST {
            current.insert(name.into(), Service::default());
        }
        if let Some(service) = current.get_mut(name) {
            service.cpu_ns = service.cpu_ns.saturating_add(cpu_ns);
            service.unseen.extend(unseen.iter().cloned());
        }
    }

    /// Call it after [`Self::add`].
    pub fn divide(&mut self, name: &str, more: &Division) {
        if let Some(service) = self.0[0].get_mut(name) {
            service.division.absorb(more);
        }
    }

    pub(super) fn start_period(&mut self) {
        self.0[1] = std::mem::take(&mut self.0[0]);
    }

    pub fn recent(&self) -> BTreeMap<String, Service> {
        let mut recent = Self([self.0[0].clone(), BTreeMap::new()]);
        for (name, service) in &self.0[1] {
            recent.add(name, service.cpu_ns, &service.unseen);
            recent.divide(name, &service.division);
        }
        std::mem::take(&mut recent.0[0])
    }
}
