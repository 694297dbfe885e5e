//! The folder that results are written to.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

/// A folder that took a file a moment ago.
#[derive(Debug)]
pub struct Folder<'a>(&'a Path);

impl<'a> Folder<'a> {
    /// Makes the folder and tries it. Call this before measuring, so that a bad path costs no run.
    pub fn create(path: &'a Path) -> Result<Self> {
        fs::create_dir_all(path)
            .and_then(|()| tempfile::tempfile_in(path))
            .with_context(|| format!("cannot write to {}; choose another --out", path.display()))?;
        Ok(Self(path))
    }

    /// Replaces the file `name` with `text` and one final newline.
    pub fn write(&self, name: &str, text: &str) -> Result<()> {
        let path = self.0.join(name);
        fs::write(&path, format!("{}\n", text.trim_end()))
            .with_context(|| format!("cannot write {}", path.display()))
    }
}
