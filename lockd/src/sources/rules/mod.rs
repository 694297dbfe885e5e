//! Sleeps that a wait rule calls a lock, or idle. See [`lockd_common::sources::rules`].

mod coverage;
mod verdicts;

use std::collections::HashMap;

use anyhow::Result;
use lockd_common::process::Image;
use lockd_common::sleeps::SleepCounts;
use lockd_common::sources::rules::{self as kernel, BY_FILE, ID, IDLE, NO_RULE, ProcessState};
use lockd_common::thread::ANY_WAKE;

use self::coverage::Coverage;
use self::verdicts::Verdicts;
use super::context::Context;
use super::sleeps::{self, Locks, Occasion, SleepSource};
use super::source::{Definition, RawStack, Source};
use super::takeover::{self, Candidate};
use crate::bpf::events::Origin;
use crate::bpf::{Object, Programs, Reach, Table, Types};
use crate::model::losses::Reason;
use crate::model::rules::{self, FILE, Rules};
use crate::model::{Api, Holder, Kind, Trace};
use crate::process::threads;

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
    /// Returns whether its rules have changed.
    fn choose_rules(&mut self, cx: &mut Context) -> bool {
        let (version, user) = (
            self.coverage.version(cx),
            self.images.entry(cx.image()).or_default(),
        );
        if std::mem::replace(&mut user.version, version) == version {
            return false;
        }
        let rules = self.coverage.rules_for(cx);
        let has_entry = user.family == 0 || self.users.get(cx.image()).is_some();
        if (rules == user.rules && has_entry) || !cx.is_selected() {
            return false;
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
        true
    }

    fn take_over_sleepers(&mut self, cx: &mut Context) -> Vec<(u64, ())> {
        let (rules, mut found) = (self.images[&cx.image()].rules.clone(), Vec::new());
        for candidate in takeover::candidates(cx, ID) {
            if let Some(sleeper) = threads::sleeper(cx.pid(), candidate.outer, |_, _| Some(())) {
                let trace = cx.unwind(sleeper.registers, &sleeper.stack);
                let verdict =
                    rules::find(&rules, &trace).map_or(NO_RULE, |(rule, _)| self.verdicts.of(rule));
                found.extend(take_over(cx, candidate, verdict, &trace));
            }
        }
        found
    }
}

/// A nap is short, and the next will tell which file it is for.
fn take_over(
    cx: &mut Context,
    sleeper: Candidate,
    verdict: u64,
    trace: &Trace,
) -> Option<(u64, ())> {
    let key = kernel::key(verdict, 0);
    (verdict > IDLE && verdict & BY_FILE == 0 && sleeper.take(cx, key, ANY_WAKE, trace))
        .then_some((key, ()))
}

impl Locks for WaitRules {
    type Clue = ();

    fn set_rules(&mut self, rules: &Rules) {
        self.coverage.set_rules(rules);
    }

    fn look(&mut self, cx: &mut Context, occasion: Occasion) -> Vec<(u64, ())> {
        match occasion {
            Occasion::Attach(Origin::Forked(Some(parent))) => {
                let user = self.images.get(&parent).cloned().unwrap_or_default();
                // If it has inherited no entry, or an older one, it is looked at afresh.
                let family = self.users.get(cx.image()).map_or(0, |state| state.family);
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
            Occasion::Detach => return Vec::new(),
            _ => {}
        }
        if self.choose_rules(cx) {
            self.take_over_sleepers(cx)
        } else {
            Vec::new()
        }
    }

    fn name_frames(&mut self, cx: &mut Context, stack: RawStack, native: Trace) -> Trace {
        let user = self.images.get(&cx.image()).filter(|user| user.family != 0);
        if let Some((user, asleep)) = user.zip(stack.asleep) {
            let verdict =
                self.verdicts
                    .judge(cx, (user.family, &user.rules), stack, asleep, &native);
            // It may have fallen asleep before there was one.
            take_over(
                cx,
                Candidate {
                    outer: 0,
                    tid: asleep.tid,
                    off_since: asleep.since,
                },
                verdict,
                &native,
            );
        }
        native
    }

    fn identify(
        &self,
        _: &Context,
        key: u64,
        counts: &SleepCounts,
        _: Option<&()>,
    ) -> Option<(String, Kind)> {
        let (verdict, file) = (kernel::verdict_in(key), sleeps::file_name(counts));
        let (lock, is_built_in) = self.verdicts.lock(verdict)?;
        let file = file.as_deref().map_or("a database", |file| {
            file.strip_suffix(INDEX_SUFFIX).unwrap_or(file)
        });
        let mut kind = Kind::of_runtime(
            "",
            if is_built_in {
                Api::Database
            } else {
                Api::Other
            },
        );
        (kind.label, kind.cure) = (lock.kind.clone().into(), lock.cure.clone());
        if verdict & BY_FILE != 0 {
            kind.shows.holder = Holder::Followed;
        }
        Some((lock.name.replace(FILE, file), kind))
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
