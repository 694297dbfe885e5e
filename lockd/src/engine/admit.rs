//! Gives a new image its identity, or turns it away.

use lockd_common::maps::{BY_NAME, Image, Loss, STICKY};

use super::Engine;
use super::watched::{Identity, Watched};
use crate::kernel::events::Arrival;
use crate::kernel::maps;
use crate::target::{elf, process};

impl Engine {
    /// Follows an image that the kernel's map has, or had.
    pub(super) fn admit(&mut self, arrival: Arrival, parent: Option<Image>) {
        let image = arrival.image;
        if self.images.contains_key(&image) || self.turned_away.contains(&image) {
            return;
        }
        let parent = parent.filter(|parent| self.images.contains_key(parent));
        if arrival.flags & (BY_NAME | STICKY) == BY_NAME
            && parent.is_none()
            && !self.runs_a_selected_file(&arrival)
        {
            return self.turn_away(image);
        }
        let identity = self.identify(image, arrival.executable, parent);
        // One that has ended already takes no room, and its counts are on their way.
        if self.has_used_its_share(&identity.service) && self.kernel.maps.process(image).is_some() {
            self.turn_away(image);
            self.ledger.count_dropped(maps::reason(Loss::Processes), 1);
            self.problems.report(format!(
                "cannot watch every process of {}: it has used its share; raise limits.processes",
                identity.service
            ));
            return;
        }
        tracing::debug!(pid = image.pid, "watching {}", identity.service);
        let mut watched = Watched::new(identity);
        if let Some(parent) = parent.and_then(|parent| self.images.get(&parent)) {
            watched.inherited_probes = parent.probes_by_arena();
        }
        self.images.entry(image).or_insert(watched);
    }

    fn turn_away(&mut self, image: Image) {
        self.kernel.control.unwatch(image);
        self.turned_away.insert(image);
        self.orphans_due = 0;
    }

    fn identify(&mut self, image: Image, executable: String, parent: Option<Image>) -> Identity {
        // A forked child may be gone before it can be looked at, but it starts as its parent is.
        if let Some(Watched { identity, .. }) = parent.and_then(|parent| self.images.get(&parent)) {
            let mut space = identity.space.clone();
            space.expire();
            return Identity {
                image,
                executable,
                service: identity.service.clone(),
                space,
            };
        }
        let pid = image.pid as u32;
        if let Ok(file) = process::open_executable(pid)
            && let Err(error @ elf::Error::ThirtyTwoBit) = elf::check_class(&file)
        {
            self.problems
                .report(format!("cannot profile {executable}: {error}"));
        }
        Identity {
            image,
            service: (self.service_from.of(pid)).unwrap_or_else(|| executable.clone()),
            executable,
            space: Default::default(),
        }
    }

    fn has_used_its_share(&self, service: &str) -> bool {
        let share = self.ledger.limits.processes_per_service();
        let of_service = |watched: &&Watched| watched.identity.service == service;
        self.images.len() >= share && self.images.values().filter(of_service).count() >= share
    }
}
