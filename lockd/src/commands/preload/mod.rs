//! `lockd run --preload`: puts the embedded preload library into a command.

mod copy;
mod obstacle;

use std::env;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Result, bail, ensure};
use tokio::process::Command;

use self::copy::LibraryCopy;
use crate::commands::child;

const FILE_NAME: &str = "liblockd_preload.so";
/// Empty if `build.rs` could not build it.
static LIBRARY: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/liblockd_preload.so"));

/// Makes `command` load the library, which stays on disk for as long as the result lives. If that
/// cannot be done, it says why and leaves the command as it is.
pub fn add_to(command: &mut Command) -> Option<LibraryCopy> {
    let copy = prepare(command.as_std().get_program())
        .inspect_err(|error| {
            eprintln!("lockd: cannot preload: {error:#}; falling back to the futex view")
        })
        .ok()?;
    let existing = env::var_os("LD_PRELOAD").unwrap_or_default();
    command.env("LD_PRELOAD", preload_list(&copy.path(), &existing));
    Some(copy)
}

fn prepare(program: &OsStr) -> Result<LibraryCopy> {
    ensure!(
        !LIBRARY.is_empty(),
        "this lockd was built without the library"
    );
    if let Some((file, obstacle)) = child::find(program).and_then(obstacle::find) {
        bail!("{} {obstacle}", file.display());
    }
    LibraryCopy::new(LIBRARY)
}

/// The library comes first, so that it sees the program's own calls. Another copy of it is left
/// out, since a process has one arena.
fn preload_list(library: &Path, existing: &OsStr) -> OsString {
    let entries = existing
        .as_bytes()
        .split(|byte| b": ".contains(byte))
        .map(OsStr::from_bytes);
    let mut list = library.as_os_str().to_owned();
    for entry in entries.filter(|entry| !entry.is_empty() && !Path::new(entry).ends_with(FILE_NAME))
    {
        list.extend([OsStr::new(":"), entry]);
    }
    list
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_library_is_embedded() {
        assert!(LIBRARY.starts_with(b"\x7fELF"), "see the build's warnings");
    }

    #[test]
    fn other_preloads_are_kept_in_order() {
        let cases = [
            ("", "/ours"),
            ("a.so /b.so:c.so", "/ours:a.so:/b.so:c.so"),
            ("/old/liblockd_preload.so::a.so", "/ours:a.so"),
        ];
        for (existing, list) in cases {
            assert_eq!(preload_list(Path::new("/ours"), OsStr::new(existing)), list);
        }
    }
}
