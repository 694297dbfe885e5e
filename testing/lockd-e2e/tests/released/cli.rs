//! Subcommands and flags, as the help lists them.

use std::path::Path;
use std::process::Command;

use lockd_e2e::binary;
use lockd_e2e::release::{Facts, assert_pinned};

use crate::output;

#[test]
fn subcommands_and_flags_are_kept() {
    let mut facts = Facts::new();
    describe(&binary("lockd"), &[], &mut facts);
    assert_pinned("cli.txt", &facts);
}

fn describe(lockd: &Path, words: &[&str], facts: &mut Facts) {
    let help = output(Command::new(lockd).args(words).arg("-h"));
    let name = [&["lockd"], words].concat().join(" ");
    let usage = help.lines().find_map(|line| line.strip_prefix("Usage: "));
    let required = usage.unwrap().split(' ').filter(|w| w.starts_with('<'));
    facts.insert(format!("{name} requires {} arguments", required.count()));

    let commands = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    for line in commands.take_while(|line| !line.is_empty()) {
        let word = line.split_whitespace().next().unwrap();
        if word != "help" {
            describe(lockd, &[words, &[word]].concat(), facts);
        }
    }
    for entry in options(&help) {
        let (syntax, text) = entry.split_once("  ").unwrap_or((&entry, ""));
        for flag in syntax.split([' ', ',']).filter(|w| w.starts_with('-')) {
            let mut add = |fact: &str| facts.insert(format!("{name} {flag} {fact}"));
            if !syntax.contains('<') {
                add("takes no value");
                continue;
            }
            add("takes a value");
            if let Some(default) = note(text, "default") {
                add(&format!("defaults to {default}"));
            }
            for value in note(text, "possible values")
                .iter()
                .flat_map(|all| all.split(", "))
            {
                add(&format!("may be {value}"));
            }
            // The help ends it before it does anything.
            let twice = [flag, "1", flag, "2", "-h"];
            let repeated = Command::new(lockd).args(words).args(twice).output();
            if repeated.unwrap().status.success() {
                add("may be repeated");
            }
        }
    }
}

/// Each option with its text, which may be on the lines below it.
fn options(help: &str) -> Vec<String> {
    let mut entries: Vec<String> = Vec::new();
    for line in help.lines().filter(|line| line.starts_with(' ')) {
        if line.trim().starts_with('-') {
            entries.push(line.trim().into());
        } else if let Some(entry) = entries.last_mut() {
            entry.push_str(line);
        }
    }
    entries
}

/// The value in `[label: value]`.
fn note<'a>(text: &'a str, label: &str) -> Option<&'a str> {
    text.split_once(&format!("[{label}: "))?.1.split(']').next()
}
