//! The images that are followed. It gives a new one its identity, or turns it away.

use std::collections::{BTreeSet, HashMap, HashSet};

use lockd_common::process::{BY_NAME, Image, SELECTED, STICKY};

use super::driver::Driver;
use super::executables::Executables;
use super::watched::Watched;
use crate::bpf::events::{Arrival, Origin};
use crate::model::Unseen;
use crate::model::losses::TOO_MANY_PROCESSES;
use crate::model::text::mask;
use crate::process::file::File;
use crate::process::select::Exclusions;
use crate::process::service::Namer;
use crate::process::symbols::AddressSpace;
use crate::process::{elf, procfs, unseen};
use crate::sources::Target;
use crate::sources::survey::{Explainers, Ledger};

#[derive(Default)]
pub struct Watchlist {
    pub images: HashMap<Image, Watched>,
    /// Taken out of the kernel's map, and remembered until their events have all been read.
    pub turned_away: HashSet<Image>,
    /// The running processes that have been counted as finding no room. An audit meets them again.
    pub crowded_out: HashSet<u32>,
    pub executables: Executables,
    pub namer: Namer,
    pub exclusions: Exclusions,
}

impl Watchlist {
    /// Follows an image that the kernel's map has, or had. Returns it unless it is turned away.
    pub fn admit(&mut self, driver: &mut Driver, arrival: Arrival) -> Option<&mut Watched> {
        let (image, was_running) = (arrival.image, arrival.origin == Origin::Running);
        if !self.images.contains_key(&image) && !self.turned_away.contains(&image) {
            match self.judge(driver, arrival) {
                Some(target) => {
                    tracing::debug!(pid = image.pid, "watching {}", target.service);
                    self.images.insert(image, Watched::new(target, was_running));
                }
                None => {
                    driver.turn_away(image);
                    self.turned_away.insert(image);
                }
            }
        }
        self.images.get_mut(&image)
    }

    fn judge(&mut self, driver: &mut Driver, arrival: Arrival) -> Option<Target> {
        let image = arrival.image;
        let parent = match arrival.origin {
            Origin::Forked(Some(parent)) => self.images.get(&parent).map(|parent| &parent.target),
            _ => None,
        };
        let mut unseen = parent.map_or_else(BTreeSet::new, |parent| parent.unseen.clone());
        let (service, mut space) = match parent {
            // A forked child may be gone before it can be looked at, but it starts as its parent is.
            Some(parent) => (parent.service.clone(), parent.space.clone()),
            None if arrival.flags & (BY_NAME | STICKY) == BY_NAME
                && !self.executables.are_run_by(driver, &arrival) =>
            {
                return None;
            }
            None => (
                self.identify(driver, &arrival, &mut unseen),
                AddressSpace::default(),
            ),
        };
        if self
            .exclusions
            .cover(image.pid as u32, &service, &arrival.executable)
        {
            return None;
        }
        // One that has ended already takes no room, and its counts are on their way.
        if self.has_used_its_share(driver, &service) && driver.bpf.maps.process(image).is_some() {
            let is_new = self.crowded_out.insert(image.pid as u32);
            driver
                .totals
                .count_dropped(&TOO_MANY_PROCESSES, is_new.into());
            driver.problems.report(format!(
                "cannot watch every process of {service}: it has used its share; raise limits.processes"
            ));
            return None;
        }
        space.expire();
        let is_surveyed =
            (driver.surveyor.as_ref()).is_some_and(|surveyor| surveyor.counts_waits());
        // One that the daemon has found by itself is traced as of when it was.
        let is_found = arrival.origin == Origin::Running && !is_surveyed;
        if is_found {
            driver.bpf.trace(image, image.since);
        }
        Some(Target {
            is_surveyed,
            is_traced: is_found || arrival.is_traced(),
            needs_every_switch: false,
            explainers: if arrival.flags & SELECTED == 0 {
                Explainers::default()
            } else {
                driver.explainers.clone()
            },
            has_new_explainers: is_found,
            ledger: Ledger::default(),
            image,
            executable: arrival.executable,
            service,
            space,
            covered: Vec::new(),
            unseen,
            runtime: None,
            may_have_sleeps: true,
        })
    }

    /// Returns its service, and adds what its executable shows to `unseen`.
    fn identify(
        &self,
        driver: &mut Driver,
        arrival: &Arrival,
        unseen: &mut BTreeSet<Unseen>,
    ) -> String {
        let (pid, executable) = (arrival.image.pid as u32, &arrival.executable);
        unseen.extend(unseen::named(executable));
        let check = |link| elf::check_class(&File::open(link).ok()?).err();
        if let Ok(Some(error @ elf::Error::ThirtyTwoBit)) = procfs::with_executable(pid, check) {
            (driver.problems).report(format!("cannot profile {executable}: {error}"));
        }
        (self.namer.name(pid, executable)).unwrap_or_else(|| mask::label(executable))
    }

    fn has_used_its_share(&self, driver: &Driver, service: &str) -> bool {
        let share = driver.totals.limits.processes_per_service();
        let of_service = |watched: &&Watched| watched.target.service == service;
        self.images.len() >= share && self.images.values().filter(of_service).count() >= share
    }
}
