//! The threads of a process, as `/proc` shows them.

use std::fs;
use std::os::unix::fs::MetadataExt;

use super::procfs::{self, Status};
use crate::model::Task;
use crate::model::text::mask;

/// Each with its id in lockd's namespace.
pub fn all(pid: u32) -> Vec<(u32, Task)> {
    let describe = |tid| {
        let status = Status::of(tid)?;
        let task = Task {
            name: mask::thread(status.field("Name")?.as_bytes()),
            tid: status.id("NSpid").unwrap_or(tid),
        };
        Some((tid, task))
    };
    (procfs::numbered_entries(&format!("/proc/{pid}/task")).filter_map(describe)).collect()
}

/// `outer` is its id in lockd's namespace.
pub fn name(outer: u32) -> Option<String> {
    Some(mask::thread(Status::of(outer)?.field("Name")?.as_bytes()))
}

/// Whether it has more than one thread, by the links of its folder of them.
pub fn has_several(pid: u32) -> bool {
    fs::metadata(format!("/proc/{pid}/task")).is_ok_and(|folder| folder.nlink() > 3)
}

/// Those of its first threads, which is far cheaper than [`all`].
pub fn some_names(pid: u32) -> Vec<String> {
    let tasks = fs::read_dir(format!("/proc/{pid}/task"))
        .into_iter()
        .flatten();
    let name = |task: fs::DirEntry| procfs::read_lossy(task.path().join("comm"));
    let names = tasks.flatten().take(4).filter_map(name);
    names.map(|name| name.trim_end().into()).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_thread_is_listed_whatever_bytes_its_name_has() {
        for (name, shown) in [("обработчик", "обработ\u{fffd}"), ("pool: 1", "pool: 1")]
        {
            let list = || super::all(std::process::id());
            let thread = std::thread::Builder::new().name(name.into()).spawn(list);
            let tasks = thread.unwrap().join().unwrap();
            assert!(
                tasks.iter().any(|(_, task)| task.name == shown),
                "{tasks:?}"
            );
        }
    }
}
