//! The files that the `--exe` paths lead to. A deployment can put a new one there at any time.

use std::path::PathBuf;

use lockd_common::selectors::ANY_NAME;

use super::driver::Driver;
use crate::bpf::events::Arrival;
use crate::model::clock;
use crate::process::procfs;
use crate::process::select::{self, Executable};

#[derive(Default)]
pub struct Executables {
    /// Every file is selected.
    pub all: bool,
    pub paths: Vec<PathBuf>,
    /// Where they led when they were last followed, and when that was.
    pub files: Vec<Executable>,
    followed_at: u64,
    /// Files that processes may have started from unseen.
    pub new: Vec<Executable>,
}

impl Executables {
    /// Follows the paths again, and tells the kernel programs.
    pub fn refresh(&mut self, driver: &mut Driver) {
        self.followed_at = clock::now();
        self.files.clear();
        for path in &self.paths {
            match Executable::find(path) {
                Ok(executable) => self.files.push(executable),
                Err(error) => {
                    (driver.problems).report(format!("--exe {}: {error:#}", path.display()))
                }
            }
        }
        let maps = &mut driver.bpf.maps;
        let new = self
            .files
            .iter()
            .filter(|file| maps.exes.get(file.key).is_none());
        self.new.extend(new.cloned());
        let names = self
            .paths
            .iter()
            .chain(self.files.iter().map(|file| &file.path));
        let names = names
            .map(|path| select::short_name(path))
            .chain(self.all.then_some(ANY_NAME));
        maps.exe_names.assign(names.map(|name| (name, 1)).collect());
        maps.exes
            .assign(self.files.iter().map(|file| (file.key, 1)).collect());
    }

    /// The processes that are selected by what they run.
    pub fn runners(&self) -> Vec<u32> {
        if self.all {
            procfs::all()
        } else {
            runners(&self.files)
        }
    }

    /// For a process that the kernel programs have taken by its name alone.
    pub fn are_run_by(&mut self, driver: &mut Driver, arrival: &Arrival) -> bool {
        if arrival.image.since >= self.followed_at {
            self.refresh(driver);
        }
        let pid = arrival.image.pid as u32;
        (self.files.iter()).any(|file| arrival.file == Some(file.key) || file.is_run_by(pid))
    }
}

/// The processes that run one of these files.
pub fn runners(files: &[Executable]) -> Vec<u32> {
    let mut pids = if files.is_empty() {
        Vec::new()
    } else {
        procfs::all()
    };
    pids.retain(|&pid| files.iter().any(|file| file.is_run_by(pid)));
    pids
}
