//! Which rules have their functions in which files.

use crate::model::Unseen;
use crate::model::rules::{Origin, Rule, Rules};
use crate::process::symbols::{Binary, ByFile};
use crate::sources::context::Context;

/// The programs that are known to need a built-in rule: how their files' names start, the rule's kind,
/// and what is unseen without it.
const NEEDED: [(&str, &str, &str); 4] = [
    ("mariadbd", "mysql_row_lock", "MariaDB's row locks"),
    ("mysqld", "mysql_row_lock", "MySQL's row locks"),
    (
        "libsqlite3.",
        "sqlite_busy",
        "SQLite's waits for a busy database",
    ),
    (
        "librocksdb.",
        "rocksdb_write_queue",
        "RocksDB's write queue",
    ),
];

#[derive(Default)]
pub struct Coverage {
    rules: Rules,
    reloads: u64,
    /// Whether a file had its debug file when it was searched, and which of the rules are in it.
    files: ByFile<(bool, Vec<bool>)>,
    /// Which have been found anywhere.
    found: Vec<bool>,
}

impl Coverage {
    pub fn set_rules(&mut self, rules: &Rules) {
        if *rules != self.rules {
            let (rules, found) = (rules.clone(), vec![false; rules.len()]);
            *self = Self {
                rules,
                reloads: self.reloads + 1,
                files: ByFile::default(),
                found,
            };
        }
    }

    /// It differs whenever [`Self::rules_for`] may. The first is zero until the image's code is known.
    pub fn version(&self, cx: &Context) -> [u64; 3] {
        let space = &cx.target.space;
        let with_debug_files = space
            .modules()
            .filter(|(binary, _)| binary.has_debug_file());
        [
            space.generation(),
            self.reloads,
            with_debug_files.count() as u64,
        ]
    }

    /// Also notes as unseen what a built-in rule would have shown.
    pub fn rules_for(&mut self, cx: &mut Context) -> Rules {
        let mut present = vec![false; self.rules.len()];
        for (binary, _) in cx.target.space.modules() {
            let has_debug_file = binary.has_debug_file();
            let in_file = match self.files.get(binary) {
                Some((had_it, in_file)) if *had_it == has_debug_file => in_file.clone(),
                _ => {
                    let in_file = rules_in(&self.rules, binary);
                    self.files.insert(binary, (has_debug_file, in_file.clone()));
                    in_file
                }
            };
            present
                .iter_mut()
                .zip(in_file)
                .for_each(|(present, in_file)| *present |= in_file);
        }
        self.found
            .iter_mut()
            .zip(&present)
            .for_each(|(found, present)| *found |= present);
        let rules = self
            .rules
            .iter()
            .zip(present)
            .filter(|(rule, present)| *present && rule.is_traced());
        let rules: Rules = rules.map(|(rule, _)| rule.clone()).collect();
        for (start, kind, locks) in NEEDED {
            let advice = "Install its debug symbols, or set DEBUGINFOD_URLS.";
            let unseen = Unseen {
                locks: locks.into(),
                advice,
                is_runtime: false,
            };
            let has_it =
                |name: &str| name == start || (start.ends_with('.') && name.starts_with(start));
            if rules
                .iter()
                .any(|rule| rule.lock.as_ref().is_some_and(|lock| lock.kind == kind))
            {
                cx.target.unseen.remove(&unseen);
            } else if cx.target.space.module_names().any(has_it) {
                cx.target.unseen.insert(unseen);
            }
        }
        rules
    }

    /// A sentence for each of the user's rules that no file has had a function for.
    pub fn unmatched(&self) -> Vec<String> {
        let rules = self.rules.iter().zip(&self.found);
        let missing = rules.filter(|&(rule, &found)| {
            !found
                && !rule.has_matched.is_set()
                && rule.origin == Origin::User
                && !self.files.is_empty()
        });
        let describe = |(rule, _): (&Rule, _)| {
            format!(
                "The rule for {} matches no symbol of a watched process, and no stack so far. Check its spelling, and that the program has symbols.",
                rule.functions.join(", ")
            )
        };
        missing.map(describe).collect()
    }
}

fn rules_in(rules: &[Rule], binary: &Binary) -> Vec<bool> {
    let wanted = |rule: &Rule| {
        if (rule.is_traced() || rule.origin == Origin::User) && rule.applies_in(&binary.name) {
            rule.functions.clone()
        } else {
            Vec::new()
        }
    };
    binary.has_functions(&Vec::from_iter(rules.iter().map(wanted)))
}
