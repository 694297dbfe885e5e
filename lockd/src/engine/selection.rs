//! Applies the selectors. The kernel follows forks and executions; this finds the rest.

use std::collections::HashMap;
use std::path::Path;

use anyhow::Context;
use lockd_common::maps::{LAUNCHER, SELECTED, STICKY};
use lockd_common::selectors::{CGROUP_ROOT, CGROUP_SELECTED};

use super::Engine;
use super::files::PlainFiles;
use crate::clock;
use crate::kernel::Mode;
use crate::kernel::events::Arrival;
use crate::target::process;
use crate::target::select::{self, Executable, Selectors};

impl Selectors {
    pub(super) fn mode(&self) -> Mode {
        if self.is_empty() {
            Mode::Everything
        } else {
            Mode::Selected
        }
    }
}

impl Engine {
    pub(super) fn select(&mut self, selectors: Selectors) {
        if selectors.is_empty() {
            self.adopt_all_instrumented();
        }
        for &pid in &selectors.pids {
            // By now, an id that was selected before may belong to another process.
            if self.selectors.pids.contains(&pid) {
                continue;
            }
            match select::family(pid) {
                Ok(family) => drop(self.adopt_new(family, SELECTED | STICKY)),
                Err(error) => self.problems.report(format!("--pid {pid}: {error:#}")),
            }
        }
        self.selectors = selectors;
        self.follow_selectors();
    }

    pub(super) fn select_children(&mut self, program: Option<&Path>) -> anyhow::Result<()> {
        self.enter(std::process::id(), SELECTED | STICKY | LAUNCHER)
            .context("the map of processes has no room")?;
        if let Some(program) = program {
            self.files.pin(&self.kernel.prober, program);
        }
        Ok(())
    }

    pub(super) fn follow_selectors(&mut self) {
        self.follow_exes();
        self.follow_cgroups();
    }

    /// A deployment puts a new file at the path. Processes may have started from it since.
    fn follow_exes(&mut self) {
        let (paths, now) = (self.selectors.exes.clone(), clock::now());
        let mut found = Vec::new();
        for path in &paths {
            match Executable::find(path) {
                Ok(executable) => found.push(executable),
                Err(error) => self
                    .problems
                    .report(format!("--exe {}: {error:#}", path.display())),
            }
        }
        let maps = &mut self.kernel.maps;
        let mut new = found.clone();
        new.retain(|executable| maps.exes.get(executable.key).is_none());
        let names = paths
            .iter()
            .chain(found.iter().map(|executable| &executable.path));
        maps.exe_names
            .assign(names.map(|path| (select::short_name(path), 1)).collect());
        maps.exes
            .assign(found.iter().map(|executable| (executable.key, 1)).collect());
        self.exes = (found, now);
        self.adopt_runners(&new);
    }

    /// Returns how many processes that run these files were not watched.
    pub(super) fn adopt_runners(&mut self, executables: &[Executable]) -> u64 {
        if executables.is_empty() {
            return 0;
        }
        let mut pids = process::all();
        pids.retain(|&pid| {
            executables
                .iter()
                .any(|executable| executable.is_run_by(pid))
        });
        self.adopt_new(pids, SELECTED)
    }

    /// For a process that the kernel has taken by its name alone.
    pub(super) fn runs_a_selected_file(&mut self, arrival: &Arrival) -> bool {
        if arrival.image.since >= self.exes.1 {
            self.follow_exes();
        }
        self.exes.0.iter().any(|executable| {
            arrival.file == Some(executable.key) || executable.is_run_by(arrival.image.pid as u32)
        })
    }

    pub(super) fn follow_cgroups(&mut self) {
        let paths = self.selectors.cgroups.clone();
        let mut keys: HashMap<u64, u8> = HashMap::new();
        for (root, hash) in paths.iter().filter_map(|path| select::cgroup_keys(path)) {
            *keys.entry(root).or_default() |= CGROUP_ROOT;
            *keys.entry(hash).or_default() |= CGROUP_SELECTED;
        }
        self.kernel.maps.cgroups.assign(keys);
        for path in paths {
            match select::cgroup_members(&path) {
                Ok(members) => drop(self.adopt_new(members, SELECTED | STICKY)),
                Err(error) => self
                    .problems
                    .report(format!("--cgroup {}: {error:#}", path.display())),
            }
        }
    }

    /// Returns how many of them it adopted.
    pub(super) fn adopt_new(&mut self, pids: Vec<u32>, flags: u64) -> u64 {
        let (mut plain, mut adopted) = (PlainFiles::new(), 0);
        for pid in pids {
            let known = self.kernel.maps.processes.get(pid);
            if known.is_none_or(|process| process.flags & flags != flags) {
                adopted += u64::from(self.adopt(pid, flags, &mut plain).is_some());
            }
        }
        adopted
    }
}
