//! Sleeps that a wait rule calls a lock, or idle. See [`lockd_common::sources::rules`].

mod coverage;
mod explain;
mod verdicts;

use std::collections::HashMap;

use anyhow::Result;
use lockd_common::process::Image;
use lockd_common::sleeps::SleepCounts;
use lockd_common::sources::rules::{self as kernel, BY_FILE, ID, IDLE, ProcessState};

use self::coverage::Coverage;
use self::explain::Explainer;
use self::verdicts::Verdicts;
use super::context::Context;
use super::sleeps::{self, Locks, Occasion, SleepSource};
use super::source::{Definition, Notice, RawStack, Source};
use crate::bpf::events::Origin;
use crate::bpf::{Object, Programs, Reach, Table, Types};
use crate::model::losses::Reason;
use crate::model::rules::{self, CALLER, FILE, Rules};
use crate::model::{Api, Holder, Kind, Trace, steps};

pub static DEFINITION: Definition = Definition {
    programs: Programs {
        source: ID,
        name: "rules",
        reach: Reach::Understood,
        requires,
        tracepoints: &["sched_waking", "posix_lock_inode"],
        others: &[],
        maps: |limits| {
            vec![
                ("RULE_USERS", limits.processes),
                ("VERDICTS", limits.futexes),
            ]
        },
        globals: |_| Vec::new(),
    },
    losses: &[(&RULE_NOT_CHECKED, Some(kernel::NOT_ASKED))],
    explainer: None,
    capacities: |_| Vec::new(),
    start,
};

static RULE_NOT_CHECKED: Reason = Reason::harmful(
    "rule_not_checked",
    "Sleeps at new places that came too fast to be checked against the wait rules",
    "A lock that a rule names may have a little less waiting.",
);

/// What SQLite adds to a database's name for the file that has the locks of its log.
const INDEX_SUFFIX: &str = "-shm";

fn requires(types: &Types) -> Result<(), String> {
    super::runtime::requires_x86_64(types)?;
    sleeps::requires_file_locks(types)
}

fn start(object: &mut Object) -> Result<Box<dyn Source>> {
    let source = WaitRules {
        users: Table::take(object, "RULE_USERS")?,
        verdicts: Verdicts::take(object)?,
        coverage: Coverage::default(),
        images: HashMap::new(),
        families: 0,
    };
    Ok(SleepSource::start(ID, source))
}

struct WaitRules {
    users: Table<Image, ProcessState>,
    verdicts: Verdicts,
    coverage: Coverage,
    images: HashMap<Image, User>,
    /// How many there have been.
    families: u64,
}

#[derive(Clone, Default)]
struct User {
    /// What its rules were chosen by. See [`Coverage::version`].
    version: [u64; 3],
    /// Those whose functions it has.
    rules: Rules,
    /// As its entry in the kernel's map has it, or zero if that needs none.
    family: u64,
}

impl WaitRules {
    fn choose_rules(&mut self, cx: &mut Context) {
        let (version, user) = (
            self.coverage.version(cx),
            self.images.entry(cx.image()).or_default(),
        );
        if std::mem::replace(&mut user.version, version) == version {
            return;
        }
        let rules = self.coverage.rules_for(cx);
        let has_entry = user.family == 0 || self.users.get(cx.image()).is_some();
        if (rules == user.rules && has_entry) || !cx.is_selected() {
            return;
        }
        self.families += 1;
        (user.rules, user.family) = (rules, self.families);
        let mut verdicts = user.rules.iter().map(|rule| self.verdicts.of(rule));
        let file_verdict = verdicts.find(|verdict| verdict & BY_FILE != 0).unwrap_or(0);
        self.users.set(
            cx.image(),
            ProcessState {
                family: user.family,
                file_verdict,
                ..Default::default()
            },
        );
        cx.bpf.add_source(cx.image(), ID);
        let (family, written) = (user.family, self.verdicts.written.clone());
        cx.explain_by(ID, Explainer { family, written });
    }
}

impl Locks for WaitRules {
    /// The lock's name, where that has its caller's in it.
    type Clue = Option<String>;

    fn notice(&mut self, notice: Notice) {
        if let Notice::Rules(rules) = notice {
            self.coverage.set_rules(rules);
        }
    }

    fn look(&mut self, cx: &mut Context, occasion: Occasion) {
        match occasion {
            Occasion::Attach(Origin::Forked(Some(parent))) => {
                let user = self.images.get(&parent).cloned().unwrap_or_default();
                // If it has inherited no entry, or an older one, it is looked at afresh.
                let family = self.users.get(cx.image()).map_or(0, |state| state.family);
                if family != 0 && family == user.family {
                    let written = self.verdicts.written.clone();
                    cx.target
                        .explainers
                        .set(ID, Box::new(Explainer { family, written }));
                }
                self.images.insert(
                    cx.image(),
                    if family == user.family {
                        user
                    } else {
                        User::default()
                    },
                );
            }
            // A holder need never sleep as a waiter does, and may send no stack.
            Occasion::Reading
                if self
                    .images
                    .get(&cx.image())
                    .is_none_or(|user| user.version[0] == 0)
                    && cx.is_selected() =>
            {
                cx.refresh_space()
            }
            Occasion::Detach => return,
            _ => {}
        }
        self.choose_rules(cx);
    }

    fn name_frames(&mut self, cx: &mut Context, stack: RawStack, native: Trace) -> Trace {
        let user = self.images.get(&cx.image()).filter(|user| user.family != 0);
        if let Some((user, asleep)) = user.zip(stack.asleep) {
            let verdict =
                self.verdicts
                    .judge(cx, (user.family, &user.rules), stack, asleep, &native);
            // Threads may have fallen asleep there before there was one.
            cx.target.has_new_explainers |= verdict.is_some_and(|verdict| verdict > IDLE);
        }
        native
    }

    fn clue_from(&mut self, cx: &mut Context, _: u64, trace: &Trace) -> Option<Self::Clue> {
        let named = || {
            let steps = steps::of(trace);
            let (rule, place) = rules::find(&*self.images.get(&cx.image())?.rules, &steps)?;
            let lock = rule
                .lock
                .as_ref()
                .filter(|lock| lock.name.contains(CALLER))?;
            Some(lock.name_at(&steps, place))
        };
        Some(named())
    }

    fn identify(
        &self,
        _: &Context,
        key: u64,
        counts: &SleepCounts,
        named: Option<&Self::Clue>,
    ) -> Option<(String, Kind)> {
        let (verdict, file) = (kernel::verdict_in(key), sleeps::file_name(counts));
        let (lock, is_databases) = self.verdicts.lock(verdict)?;
        let file = file.as_deref().map_or("a database", |file| {
            file.strip_suffix(INDEX_SUFFIX).unwrap_or(file)
        });
        let mut kind = lock.described(if is_databases {
            Api::Database
        } else {
            Api::Other
        });
        if verdict & BY_FILE != 0 {
            kind.shows.holder = Holder::Followed;
        }
        let name = named
            .cloned()
            .flatten()
            .unwrap_or_else(|| lock.name.replace(CALLER, "unknown"));
        Some((name.replace(FILE, file), kind))
    }

    fn has_unsampled(&self, cx: &Context) -> bool {
        self.images
            .get(&cx.image())
            .is_some_and(|user| user.family != 0)
    }

    fn forget(&mut self, image: Image) {
        if self
            .images
            .remove(&image)
            .is_some_and(|user| user.family != 0)
        {
            self.users.remove(image);
        }
    }

    fn notes(&self) -> Vec<String> {
        self.coverage.unmatched()
    }
}
