//! Holds the daemon's modules to the table in `docs/architecture.md`.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

const ARCHITECTURE: &str = include_str!("../../docs/architecture.md");

fn source_root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    (fs::read_dir(folder).unwrap()).map(|entry| entry.unwrap().path())
}

fn name_of(path: &Path) -> String {
    path.file_name().unwrap().to_string_lossy().into_owned()
}

/// All the Rust under `path`, without unit tests.
fn code_in(path: &Path) -> String {
    if path.is_dir() {
        return entries(path).map(|path| code_in(&path)).collect();
    }
    if !name_of(path).ends_with(".rs") || name_of(path) == "tests.rs" {
        return String::new();
    }
    let text = fs::read_to_string(path).unwrap();
    text.split("#[cfg(test)]\nmod tests {")
        .next()
        .unwrap()
        .into()
}

/// The names that follow `prefix` in `code`.
fn names_after<'a>(prefix: &str, code: &'a str) -> BTreeSet<&'a str> {
    let name = |rest: &'a str| {
        rest.split(|c: char| !c.is_alphanumeric() && c != '_')
            .next()
    };
    code.split(prefix).skip(1).filter_map(name).collect()
}

#[test]
fn each_module_uses_only_what_its_row_allows() {
    let table = ARCHITECTURE.split("| May use |").nth(1).unwrap();
    let rows: Vec<&str> = table.split("\n\n").next().unwrap().lines().collect();
    for folder in entries(&source_root()).filter(|path| path.is_dir()) {
        let module = name_of(&folder);
        let row = rows
            .iter()
            .find(|row| row.starts_with(&format!("| `{module}` |")));
        let row = row.unwrap_or_else(|| panic!("the table has no row for {module}"));
        let allowed = row.rsplit('|').nth(1).unwrap().trim();
        for used in names_after("crate::", &code_in(&folder)) {
            assert!(
                used == module || allowed == "all" || allowed.contains(&format!("`{used}`")),
                "{module} uses `crate::{used}`, and may use only {allowed}"
            );
        }
    }
}

#[test]
fn only_the_list_of_sources_names_one() {
    let sources = entries(&source_root().join("sources")).filter(|path| path.is_dir());
    // The other folders have what several sources share.
    let sources = sources.filter(|path| code_in(path).contains("static DEFINITION"));
    let sources: Vec<String> = sources.map(|path| name_of(&path)).collect();
    assert!(sources.len() >= 2, "{sources:?}");
    for module in entries(&source_root()) {
        if !["sources", "properties"].contains(&name_of(&module).as_str()) {
            let code = code_in(&module);
            let named = names_after("sources::", &code);
            let named = sources
                .iter()
                .find(|source| named.contains(source.as_str()));
            assert_eq!(named, None, "in {}", module.display());
        }
    }
}
