//! The files that a process has mapped as code.

use std::ffi::OsStr;
use std::fs;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use lockd_common::sleeps::SharedLock;

use super::file::{File, FileId};
use super::watchdog::{self, Subject};
use crate::model::text::{self, mask};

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
        File::open_for(Subject::Process(self.pid), self.link())
    }

    fn link(&self) -> PathBuf {
        format!(
            "/proc/{}/map_files/{:x}-{:x}",
            self.tid, self.start, self.end
        )
        .into()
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

/// Where a process has code.
#[derive(Default)]
pub struct Layout {
    /// In order of address.
    pub files: Vec<Mapping>,
    pub vdso: Option<Range<u64>>,
}

/// Empty if the process is gone, or has hung.
pub fn code(pid: u32) -> Layout {
    watchdog::run(Subject::Process(pid), move || list_code(pid)).unwrap_or_default()
}

pub fn own_vdso() -> Option<Range<u64>> {
    let text = fs::read("/proc/self/maps").ok()?;
    text.split(|&byte| byte == b'\n').find_map(parse_vdso)
}

/// If processes share the memory at `address`: which lock a futex there is to all, and the name of its file
/// as the kernel has it.
pub fn shared_at(pid: u32, address: u64) -> Option<(SharedLock, Vec<u8>)> {
    let text = watchdog::run(Subject::Process(pid), move || {
        read_maps(super::procfs::live_thread(pid))
    });
    let is_shared = |line: &&[u8]| {
        line.split(|&byte| byte == b' ')
            .nth(1)
            .is_some_and(|rights| rights.ends_with(b"s"))
    };
    let text = text.ok()??;
    let mut shared = (text.split(|&byte| byte == b'\n').filter(is_shared))
        .filter_map(|line| parse_any(pid, pid, line));
    let mapping = shared.find(|mapping| (mapping.start..mapping.end).contains(&address))?;
    let ((major, minor), inode) = mapping.file_id;
    let (device, offset) = (
        (major as u64) << 20 | minor as u64,
        mapping.offset.wrapping_add(address - mapping.start),
    );
    let path = mapping.path.as_os_str().as_bytes();
    let path = path.strip_suffix(b" (deleted)").unwrap_or(path);
    let name = match path {
        b"/dev/zero" => &path[1..],
        _ => path.rsplit(|&byte| byte == b'/').next()?,
    };
    Some((
        SharedLock {
            device,
            inode,
            offset,
        },
        name.into(),
    ))
}

/// Which files these mappings of one process have. That is far cheaper than opening them.
pub fn identify(mappings: &[&Mapping]) -> Vec<Option<FileId>> {
    let links = Vec::from_iter(mappings.iter().map(|mapping| mapping.link()));
    let look = move || {
        Vec::from_iter(
            links
                .iter()
                .map(|link| Some(FileId::of(&fs::metadata(link).ok()?))),
        )
    };
    let ids =
        (mappings.first()).and_then(|first| watchdog::run(Subject::Process(first.pid), look).ok());
    ids.unwrap_or_else(|| vec![None; mappings.len()])
}

fn list_code(pid: u32) -> Layout {
    let shown_by = |tid| Some((tid, read_maps(tid)?));
    let (tid, text) =
        (shown_by(pid).or_else(|| shown_by(super::procfs::live_thread(pid)))).unwrap_or_default();
    // Few lines are of code, and parsing is costly.
    let lines = text.split(|&byte| byte == b'\n');
    let lines = Vec::from_iter(lines.filter(|line| is_executable(line)));
    Layout {
        files: Vec::from_iter(lines.iter().filter_map(|line| parse(pid, tid, line))),
        vdso: lines.into_iter().find_map(parse_vdso),
    }
}

/// Where the vDSO is, if this line of `maps` is its.
pub fn parse_vdso(line: &[u8]) -> Option<Range<u64>> {
    let mut fields = line.splitn(6, |&byte| byte == b' ');
    let range = fields.next()?;
    (fields.nth(4)?.trim_ascii_start() == b"[vdso]").then_some(())?;
    parse_range(str::from_utf8(range).ok()?)
}

fn parse_range(text: &str) -> Option<Range<u64>> {
    let (start, end) = text.split_once('-')?;
    Some(hex(start)?..hex(end)?)
}

fn hex(digits: &str) -> Option<u64> {
    u64::from_str_radix(digits, 16).ok()
}

/// `None` if no file is mapped. System V shared memory has a path, and is none.
fn parse(pid: u32, tid: u32, line: &[u8]) -> Option<Mapping> {
    parse_any(pid, tid, line)
        .filter(|mapping| !mapping.path.as_os_str().as_bytes().starts_with(b"/SYSV"))
}

/// The `procfs` crate refuses a path that is not UTF-8.
fn parse_any(pid: u32, tid: u32, line: &[u8]) -> Option<Mapping> {
    let mut fields = line.splitn(6, |&byte| byte == b' ');
    let mut field = || str::from_utf8(fields.next()?).ok();
    let (range, _, offset, device, inode) = (field()?, field()?, field()?, field()?, field()?);
    let path = fields.next()?.trim_ascii_start();
    if !path.starts_with(b"/") {
        return None;
    }
    let path = Path::new(OsStr::from_bytes(path));
    let Range { start, end } = parse_range(range)?;
    let (major, minor) = device.split_once(':')?;
    Some(Mapping {
        pid,
        tid,
        start,
        end,
        offset: hex(offset)?,
        file_id: (
            (hex(major)? as i32, hex(minor)? as i32),
            inode.parse().ok()?,
        ),
        name: file_name(path),
        path: path.into(),
    })
}

/// `None` if the thread has no memory left.
fn read_maps(tid: u32) -> Option<Vec<u8>> {
    let mut text = Vec::with_capacity(16 << 10);
    let mut file = fs::File::open(format!("/proc/{tid}/maps")).ok()?;
    (file.read_to_end(&mut text).ok()? != 0).then_some(text)
}

fn is_executable(line: &[u8]) -> bool {
    let permissions = line.split(|&byte| byte == b' ').nth(1);
    matches!(permissions, Some([_, _, b'x', _]))
}

/// The last part of a path that `/proc` shows.
pub fn file_name(path: &Path) -> String {
    let name = undeleted(path).file_name().unwrap_or_default();
    mask::code(&text::clean(name.as_bytes()))
}

/// A path that `/proc` shows, without the mark of a deleted file.
pub fn undeleted(path: &Path) -> &Path {
    let kept = path.as_os_str().as_bytes().strip_suffix(b" (deleted)");
    kept.map_or(path, |kept| Path::new(OsStr::from_bytes(kept)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_may_have_any_bytes_and_only_files_are_listed() {
        let line =
            |path: &[u8]| [b"55d0a000-55d0c000 r-xp 0001f000 103:0a 4242      ", path].concat();
        let mapping = parse(1, 1, &line(b"/opt/caf\xe9 2/my app (deleted)")).unwrap();
        assert_eq!(
            (mapping.start, mapping.end, mapping.offset, mapping.file_id),
            (0x55d0a000, 0x55d0c000, 0x1f000, ((0x103, 10), 4242))
        );
        assert_eq!(mapping.name, "my app");
        assert_eq!(
            mapping.path.parent().unwrap().as_os_str().as_bytes(),
            b"/opt/caf\xe9 2"
        );
        for path in ["", "[vdso]", "[anon:jit]", "/SYSV00000000 (deleted)"] {
            assert!(parse(1, 1, &line(path.as_bytes())).is_none(), "{path}");
        }
        assert_eq!(parse_vdso(&line(b"[vdso]")), Some(0x55d0a000..0x55d0c000));
        assert_eq!(parse_vdso(&line(b"/opt/my [vdso]")), None);
    }
}
