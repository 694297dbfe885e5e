//! A copy of the library on disk, for the length of one run.
//!
//! It needs a real path: a descriptor does not reach a child that closes it or changes its user.
//! And `/tmp` will not do. A process that outlives the run keeps the path in its environment, and
//! once the copy is gone, anyone could put a library of their own there.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::{env, io};

use anyhow::{Context, Result};
use rustix::fs::{StatVfsMountFlags, statvfs};
use rustix::process::geteuid;
use tempfile::TempDir;

use super::FILE_NAME;

const PREFIX: &str = "lockd-preload-";
const SYSTEM_PLACES: [&str; 3] = ["/run", "/var/cache", "/var/lib"];
/// For a lockd that has capabilities and is not root.
const USER_PLACES: [&str; 2] = ["XDG_RUNTIME_DIR", "HOME"];

/// Dropping it removes the copy.
pub struct LibraryCopy {
    folder: TempDir,
    /// Tells a later run that the folder is in use.
    _lock: File,
}

impl LibraryCopy {
    pub fn new(library: &[u8]) -> Result<Self> {
        let user_places = USER_PLACES
            .into_iter()
            .filter_map(env::var_os)
            .map(PathBuf::from);
        SYSTEM_PLACES
            .into_iter()
            .map(PathBuf::from)
            .chain(user_places)
            .filter_map(|place| place.canonicalize().ok())
            .filter(|place| is_private(place) && can_load_from(place))
            .find_map(|place| Self::within(&place, library).ok())
            .with_context(|| {
                format!(
                    "none of {} and ${} is writable, executable and closed to other users",
                    SYSTEM_PLACES.join(", "),
                    USER_PLACES.join(", $"),
                )
            })
    }

    fn within(place: &Path, library: &[u8]) -> io::Result<Self> {
        remove_abandoned(place);
        let folder = tempfile::Builder::new()
            .prefix(PREFIX)
            .rand_bytes(16)
            .permissions(Permissions::from_mode(0o700))
            .tempdir_in(place)?;
        let lock = File::open(&folder)?;
        lock.lock()?;
        let copy = Self {
            folder,
            _lock: lock,
        };
        fs::write(copy.path(), library)?;
        // Whatever the umask is, every user may load it and none may change it.
        fs::set_permissions(copy.path(), Permissions::from_mode(0o444))?;
        fs::set_permissions(&copy.folder, Permissions::from_mode(0o711))?;
        Ok(copy)
    }

    pub fn path(&self) -> PathBuf {
        self.folder.path().join(FILE_NAME)
    }
}

/// Whether only root and this user can change what is at `place`, which has no link in it.
fn is_private(place: &Path) -> bool {
    place.ancestors().all(|folder| {
        folder.metadata().is_ok_and(|metadata| {
            [0, geteuid().as_raw()].contains(&metadata.uid()) && metadata.mode() & 0o022 == 0
        })
    })
}

/// The loader splits `LD_PRELOAD` at colons and spaces, and expands what follows a dollar sign.
fn can_load_from(place: &Path) -> bool {
    !place
        .as_os_str()
        .as_encoded_bytes()
        .iter()
        .any(|byte| b": $".contains(byte))
        && statvfs(place).is_ok_and(|mount| !mount.f_flag.contains(StatVfsMountFlags::NOEXEC))
}

/// Removes what a lockd that was killed has left. A folder is locked before it has a library.
fn remove_abandoned(place: &Path) {
    let entries = fs::read_dir(place).into_iter().flatten().flatten();
    for entry in entries.filter(|entry| {
        entry
            .file_name()
            .as_encoded_bytes()
            .starts_with(PREFIX.as_bytes())
    }) {
        let (folder, library) = (entry.path(), entry.path().join(FILE_NAME));
        if entry.file_type().is_ok_and(|kind| kind.is_dir())
            && library.exists()
            && File::open(&folder).is_ok_and(|folder| folder.try_lock().is_ok())
        {
            let _ = fs::remove_file(library).and_then(|()| fs::remove_dir(folder));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_lasts_as_long_as_its_run() {
        let place = TempDir::new().unwrap();
        let abandoned = place.path().join("lockd-preload-killed");
        fs::create_dir(&abandoned).unwrap();
        fs::write(abandoned.join(FILE_NAME), "old").unwrap();

        let [first, second] = [(); 2].map(|()| LibraryCopy::within(place.path(), b"new").unwrap());
        assert!(!abandoned.exists());
        assert_eq!(fs::read(first.path()).unwrap(), b"new");
        drop((first, second));
        assert_eq!(fs::read_dir(&place).unwrap().count(), 0);
    }

    #[test]
    fn nothing_below_a_folder_that_others_can_write_to_is_private() {
        let place = TempDir::new().unwrap();
        let inner = place.path().join("inner");
        fs::create_dir(&inner).unwrap();
        fs::set_permissions(&inner, Permissions::from_mode(0o700)).unwrap();
        fs::set_permissions(&place, Permissions::from_mode(0o1777)).unwrap();
        assert!(!is_private(&inner));
        assert!(is_private(Path::new("/usr")));
    }
}
