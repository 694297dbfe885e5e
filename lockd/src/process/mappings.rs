//! The files that a process has mapped as code.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use ::procfs::process::{MMPermissions, MMapPath, Process};

use super::file::File;
use super::watchdog::{self, Subject};
use crate::model::text;

#[derive(Clone, Debug)]
pub struct Mapping {
    pid: u32,
    /// The thread through which it was found.
    tid: u32,
    pub start: u64,
    pub end: u64,
    pub offset: u64,
    /// The device and the inode, as the process's `maps` shows them.
    pub file_id: ((i32, i32), u64),
    /// The file's name, to show and never to open.
    pub name: String,
    /// Where the process has it, or had. Only for [`Self::open_in_root`].
    pub path: PathBuf,
}

impl Mapping {
    /// Opens the very file that is mapped, even if it is deleted or in another mount namespace.
    pub fn open(&self) -> io::Result<File> {
        let path = format!(
            "/proc/{}/map_files/{:x}-{:x}",
            self.tid, self.start, self.end
        );
        File::open_for(Subject::Process(self.pid), path.into())
    }

    /// Opens a path as the process would. No link leads out of its root.
    pub fn open_in_root(&self, path: PathBuf) -> io::Result<File> {
        File::open_below(
            Subject::Process(self.pid),
            format!("/proc/{}/root", self.tid).into(),
            path,
        )
    }
}

/// In order of address. Empty if the process is gone, or has hung.
pub fn code(pid: u32) -> Vec<Mapping> {
    watchdog::run(Subject::Process(pid), move || list_code(pid)).unwrap_or_default()
}

fn list_code(pid: u32) -> Vec<Mapping> {
    let tid = super::procfs::live_thread(pid);
    let maps = Process::new(tid as i32).and_then(|process| process.maps());
    let mappings = maps
        .into_iter()
        .flatten()
        .filter(|map| map.perms.contains(MMPermissions::EXECUTE))
        .filter_map(|map| {
            let MMapPath::Path(path) = &map.pathname else {
                return None;
            };
            Some(Mapping {
                pid,
                tid,
                start: map.address.0,
                end: map.address.1,
                offset: map.offset,
                file_id: (map.dev, map.inode),
                name: file_name(path),
                path: path.clone(),
            })
        });
    mappings.collect()
}

/// The last part of a path that `/proc` shows.
pub fn file_name(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default().as_bytes();
    text::clean(name.strip_suffix(b" (deleted)").unwrap_or(name))
}
