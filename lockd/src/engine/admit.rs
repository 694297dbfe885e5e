//! Gives a new image its identity, or turns it away if its service has used its share.

use lockd_common::maps::{Image, Loss};

use super::Engine;
use super::watched::{Identity, Watched};
use crate::kernel::maps;
use crate::target::{elf, mappings, process};

impl Engine {
    /// Follows an image that the kernel's map has, or had.
    pub(super) fn admit(&mut self, image: Image, executable: String, parent: Option<Image>) {
        if self.images.contains_key(&image) || self.turned_away.contains(&image) {
            return;
        }
        let identity = self.identify(image, executable, parent);
        // One that has ended already takes no room, and its counts are on their way.
        if self.has_used_its_share(&identity.service) && self.kernel.maps.process(image).is_some() {
            self.kernel.maps.processes.remove(image.pid as u32);
            self.turned_away.insert(image);
            self.orphans_due = 0;
            self.ledger.count_dropped(maps::reason(Loss::Processes), 1);
            self.problems.report(format!(
                "cannot watch every process of {}: it has used its share; raise limits.processes",
                identity.service
            ));
            return;
        }
        tracing::debug!(pid = image.pid, "watching {}", identity.service);
        self.images.insert(image, Watched::new(identity));
    }

    fn identify(&mut self, image: Image, executable: String, parent: Option<Image>) -> Identity {
        // A forked child may be gone before it can be looked at, but it starts as its parent is.
        if let Some(Watched { identity, .. }) = parent.and_then(|parent| self.images.get(&parent)) {
            return Identity {
                image,
                service: identity.service.clone(),
                space: identity.space.clone(),
            };
        }
        let pid = image.pid as u32;
        if let Ok(file) = mappings::open_regular(process::executable(pid))
            && let Err(error @ elf::Error::ThirtyTwoBit) = elf::check_class(&file)
        {
            self.problems
                .report(format!("cannot profile {executable}: {error}"));
        }
        Identity {
            image,
            service: self.service_from.of(pid).unwrap_or(executable),
            space: Default::default(),
        }
    }

    fn has_used_its_share(&self, service: &str) -> bool {
        let share = self.ledger.limits.processes_per_service();
        let of_service = |watched: &&Watched| watched.identity.service == service;
        self.images.len() >= share && self.images.values().filter(of_service).count() >= share
    }
}
