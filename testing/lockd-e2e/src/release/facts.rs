//! An interface as lines of text. Today's may have more lines than the release's, and lack none.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::{env, fs};

/// What can be seen of an interface, one statement a line.
pub type Facts = BTreeSet<String>;

/// Whether the tests run the release's `lockd`, to record what it does.
pub fn is_pinning() -> bool {
    env::var_os("LOCKD_E2E_PIN").is_some()
}

/// A committed file about the release.
pub fn data(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("released")
        .join(name)
}

/// Every fact of the release is still true.
#[track_caller]
pub fn assert_kept(what: &str, released: &Facts, today: &Facts) {
    assert!(!released.is_empty(), "{what}: the release shows nothing");
    let lost: Vec<&str> = released.difference(today).map(String::as_str).collect();
    assert!(
        lost.is_empty(),
        "{what}: true of the release, and not of this tree:\n  {}",
        lost.join("\n  ")
    );
}

/// The same, for the facts in a [`data`] file. While pinning, it writes that file first.
#[track_caller]
pub fn assert_pinned(name: &str, today: &Facts) {
    if is_pinning() {
        assert!(env::var_os("CI").is_none(), "unset LOCKD_E2E_PIN in CI");
        let lines: String = today.iter().flat_map(|fact| [fact, "\n"]).collect();
        fs::write(data(name), lines).unwrap();
    }
    let released = fs::read_to_string(data(name)).unwrap();
    assert_kept(name, &released.lines().map(Into::into).collect(), today);
}
