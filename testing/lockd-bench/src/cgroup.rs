//! A cgroup of a test's or a benchmark's own, with the CPU controller of version 1 or 2.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering};

/// It is removed when this is dropped. Make it before its processes.
pub struct Cgroup {
    /// Its directory.
    pub path: PathBuf,
}

impl Cgroup {
    /// Makes one whose name ends in `suffix`.
    pub fn new(suffix: &str) -> Self {
        let version_1 = Path::new("/sys/fs/cgroup/cpu");
        let tree = if version_1.join("cpu.cfs_quota_us").exists() {
            version_1
        } else {
            Path::new("/sys/fs/cgroup")
        };
        Self::at(tree.join(unique_name() + suffix))
    }

    /// Makes the one at `path`.
    pub fn at(path: PathBuf) -> Self {
        fs::create_dir(&path).unwrap();
        Self { path }
    }

    /// A path in the version 2 tree that no cgroup has yet.
    pub fn unused_in_version_2() -> PathBuf {
        let trees = ["/sys/fs/cgroup", "/sys/fs/cgroup/unified"].map(Path::new);
        let tree = trees
            .iter()
            .find(|tree| tree.join("cgroup.controllers").exists());
        tree.expect("no cgroup2 is mounted").join(unique_name())
    }

    /// Lets its processes run for `quota_us` in every `period_us`.
    pub fn limit(&self, quota_us: u32, period_us: u32) {
        if self.path.join("cpu.max").exists() {
            self.write("cpu.max", format!("{quota_us} {period_us}"));
        } else {
            self.write("cpu.cfs_period_us", period_us);
            self.write("cpu.cfs_quota_us", quota_us);
        }
    }

    /// Moves a process into it.
    pub fn add(&self, pid: u32) {
        self.write("cgroup.procs", pid);
    }

    /// In how many periods the kernel has throttled it.
    pub fn times_throttled(&self) -> u64 {
        let statistics = fs::read_to_string(self.path.join("cpu.stat")).unwrap();
        statistics
            .lines()
            .find_map(|line| line.strip_prefix("nr_throttled "))
            .unwrap()
            .parse()
            .unwrap()
    }

    fn write(&self, file: &str, value: impl ToString) {
        fs::write(self.path.join(file), value.to_string())
            .unwrap_or_else(|error| panic!("{file}: {error}; is the cpu controller enabled?"));
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.path);
    }
}

fn unique_name() -> String {
    static MADE: AtomicU32 = AtomicU32::new(0);
    let number = MADE.fetch_add(1, Ordering::Relaxed);
    format!("lockd-test-{}-{number}", std::process::id())
}
