//! Applies new settings to a running engine. The ledger stays, so no counter falls.

use std::collections::HashMap;

use anyhow::Result;
use lockd_common::maps::{Image, Process, SELECTED, STICKY};

use super::{Engine, files, recover};
use crate::config::Config;
use crate::kernel::Kernel;
use crate::target::process;
use crate::target::select::{self, Executable, Selectors};

/// A process may fork while it is being let go. Each pass catches the children of the one before.
const PASSES: usize = 4;

impl Engine {
    /// If it fails, nothing has changed. The sizes of the maps must be those that it started with.
    pub(super) fn reconfigure(&mut self, config: Config) -> Result<()> {
        if config.targets.is_empty() != self.selectors.is_empty() {
            self.replace_kernel(Kernel::load(config.targets.mode(), &config.limits)?);
            self.select(config.targets);
        } else if config.targets != self.selectors {
            self.retarget(config.targets);
        }
        self.ledger.limits = config.limits;
        self.thresholds = config.thresholds;
        self.reload_failed = false;
        Ok(())
    }

    /// Whether the programs watch every process is fixed when they are loaded.
    fn replace_kernel(&mut self, kernel: Kernel) {
        self.collect();
        for image in self.images.keys().copied().collect::<Vec<_>>() {
            self.release(image);
        }
        for (reason, count) in self.kernel.maps.losses() {
            self.ledger.count_dropped(reason, count);
        }
        self.ledger
            .count_dropped(recover::HOOK_SKIPPED, self.kernel.skipped_runs());
        self.audit.skipped_runs = 0;
        (self.kernel, self.files) = (kernel, files::Files::default());
    }

    fn retarget(&mut self, selectors: Selectors) {
        let old = &self.selectors;
        // An orphan cannot be traced to the selector that chose its ancestor, so it stays for as
        // long as all of those do.
        let keep_orphans = old.pids.iter().all(|pid| selectors.pids.contains(pid))
            && (old.cgroups.iter()).all(|path| selectors.cgroups.contains(path));
        self.select(selectors);
        self.collect();
        for _ in 0..PASSES {
            // Listed first, so that no process is judged that started after the choice was made.
            let watched: Vec<(u32, Process)> = self.kernel.maps.processes.entries().collect();
            let chosen = chosen(&self.selectors);
            let mut settled = true;
            for (pid, process) in watched {
                if keep_orphans && process.flags & STICKY != 0 {
                    continue;
                }
                match chosen.get(&pid) {
                    Some(&flags) => self.kernel.control.keep_flags(process.image, flags),
                    // The kernel is about to send the last counts of one that is exiting.
                    None if process::executable_name(pid).is_none() => {}
                    None => {
                        self.release(process.image);
                        settled = false;
                    }
                }
            }
            if settled {
                break;
            }
        }
    }

    /// Stops watching an image that has just been read, and so has no last counts to lose.
    fn release(&mut self, image: Image) {
        if self.kernel.control.unwatch(image) {
            let watched = self.images.get_mut(&image).into_iter();
            for arena in watched.flat_map(|watched| watched.arenas.iter_mut().flatten()) {
                arena.copied = true;
            }
        }
        self.ended(image, u64::MAX);
    }
}

/// The processes that the selectors choose now, with the flags that they earn.
fn chosen(selectors: &Selectors) -> HashMap<u32, u64> {
    let exes: Vec<Executable> = (selectors.exes.iter())
        .flat_map(|path| Executable::find(path))
        .collect();
    let by_exe = process::all()
        .into_iter()
        .filter(|&pid| exes.iter().any(|exe| exe.is_run_by(pid)));
    let families = selectors.pids.iter().map(|&pid| select::family(pid));
    let members = (selectors.cgroups.iter()).map(|path| select::cgroup_members(path));
    let sticky = families.chain(members).flatten().flatten();
    by_exe
        .map(|pid| (pid, SELECTED))
        .chain(sticky.map(|pid| (pid, SELECTED | STICKY)))
        .collect()
}
