//! The keys of the configuration file: their defaults, their values, and what lockd makes of them.

use std::fs;
use std::path::Path;
use std::process::Command;

use lockd_e2e::binary;
use lockd_e2e::release::{Facts, assert_pinned, data, source};
use tempfile::NamedTempFile;

/// The ends of the release's ranges, and each form of value.
const VALUES: &str = r#"1 0.001 8192 10000 100000 1000000 1048576 4194304 1073741824
    "1ms" "100ms" "10s" "366days" "exe" "unit" "container" "[::1]:1" []"#;

#[test]
fn a_file_with_every_key_means_the_same() {
    let (lockd, full) = (
        binary("lockd"),
        fs::read_to_string(data("full.toml")).unwrap(),
    );
    let packaged = fs::read_to_string(source().join("lockd/packaging/lockd.toml")).unwrap();
    let defaults = check(&lockd, &packaged).expect("the released package's file loads");
    let chosen = check(&lockd, &full).expect("full.toml loads");
    let mut facts = Facts::new();
    for key in keys(&packaged) {
        let (default, chosen) = (setting(&defaults, &key), setting(&chosen, &key));
        assert_ne!(default, chosen, "full.toml does not change {key}");
        facts.insert(format!("{key} defaults to {default}"));
        facts.insert(format!("{key} in full.toml is {chosen}"));
        let accepted = VALUES.split_whitespace();
        for value in accepted.filter(|value| check(&lockd, &format!("{key} = {value}")).is_ok()) {
            facts.insert(format!("{key} accepts {value}"));
        }
    }
    assert_pinned("config.txt", &facts);
}

/// The packaged file has every key, behind a `#`.
fn keys(packaged: &str) -> Vec<String> {
    let (mut table, mut keys) = (String::new(), Vec::new());
    for line in packaged.lines().filter(|line| !line.starts_with("# ")) {
        if let Some(name) = line.strip_prefix('[') {
            table = name.replace(']', ".");
        } else if let Some((key, _)) = line.trim_start_matches('#').split_once(" = ") {
            keys.push(format!("{table}{key}"));
        }
    }
    keys
}

/// The debug log of `--check`, which shows the settings as lockd understood them.
fn check(lockd: &Path, settings: &str) -> Result<String, String> {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, settings).unwrap();
    let output = Command::new(lockd)
        .args(["serve", "--check", "--config"])
        .arg(file.path())
        .env("LOCKD_LOG", "debug")
        .output()
        .unwrap();
    let log = String::from_utf8(output.stderr).unwrap();
    if output.status.success() {
        Ok(log)
    } else {
        Err(log)
    }
}

/// It goes by the key's last word alone, so the names and nesting of lockd's types do not matter.
fn setting<'a>(log: &'a str, key: &str) -> &'a str {
    let word = key.rsplit('.').next().unwrap();
    let Some((_, rest)) = log.split_once(&format!(" {word}: ")) else {
        panic!("the log does not show {key}: {log}")
    };
    rest.split([',', ' ']).next().unwrap()
}
