//! Wait rules: what a sleep under a given function is.

pub mod names;
pub mod primitives;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::kind::{Api, Guards, Kind};
use super::stack::Trace;
use super::steps::{self, Step};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    /// Patterns for the functions. One of them must be on the sleeper's stack.
    pub functions: Vec<String>,
    /// If there are any, one must match a function of libc's or the runtime's that the thread sleeps in.
    pub via: Vec<String>,
    /// If there are any, one must match the file, the class or the module that has the function.
    pub modules: Vec<String>,
    /// No function of the program's may lie between the function and the sleep.
    pub is_direct: bool,
    /// `None` if the sleep is idle.
    pub lock: Option<RuledLock>,
    pub origin: Origin,
    pub has_matched: Flag,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    User,
    /// The others are built in.
    Database,
    Library,
    /// For libc and the languages' own libraries. These cannot be turned off.
    Platform,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RuledLock {
    /// It may have [`FILE`] or [`CALLER`] in it.
    pub name: String,
    pub kind: String,
    pub guards: Guards,
    pub cure: Option<Arc<str>>,
    /// The name stands for many locks, each of which is granted in turn.
    pub is_many: bool,
    /// Patterns for the functions that only a holder is in.
    pub holders: Vec<String>,
    /// Waits are as they should be while they keep ending.
    pub only_if_stuck: bool,
}

/// Copies share it, and it makes no difference between two rules.
#[derive(Clone, Debug, Default)]
pub struct Flag(Arc<AtomicBool>);

impl Flag {
    pub fn is_set(&self) -> bool {
        self.0.load(Relaxed)
    }
}

impl PartialEq for Flag {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Flag {}

/// In a lock's name: the file that the thread has just failed to lock.
pub const FILE: &str = "{file}";
/// Likewise: the program's function that has called the rule's.
pub const CALLER: &str = "{caller}";

/// In order of precedence.
pub type Rules = Arc<[Rule]>;

/// A pattern is a whole name, or the start of one and then `*`. Generic arguments may be left out, and then
/// a `*` inside it stands for any words.
pub fn matches(patterns: &[String], name: &str) -> bool {
    let is_literal = |pattern: &String| match pattern.strip_suffix('*') {
        Some(start) => name.starts_with(start),
        None => (name.strip_prefix(&**pattern)).is_some_and(is_compilers_suffix),
    };
    let is_general = name.contains('<') || patterns.iter().any(|pattern| pattern.contains("::*::"));
    patterns.iter().any(is_literal)
        || (is_general && names::is_among(&names::of_function(name), patterns))
}

/// Such as `.cold`, `.part.0`, ` [clone .isra.0]`, or none.
fn is_compilers_suffix(suffix: &str) -> bool {
    suffix.is_empty() || suffix.starts_with('.') || suffix.starts_with(" [clone")
}

/// A frame also goes by the name of its call, which is all that it has without symbols. In a runtime, it
/// may have its module's name in front.
pub fn has_function(patterns: &[String], step: &Step) -> bool {
    let with_module = |pattern: &String| {
        // Such as `<clinit>`, which any of Java's classes may have.
        if pattern.starts_with('<') && step.function.ends_with(&**pattern) {
            return true;
        }

        let rest = pattern.strip_prefix(&*step.module);
        let rest = rest.and_then(|rest| rest.strip_prefix('.'));
        rest.is_some_and(|rest| matches(&[rest.into()], &step.function))
    };
    matches(patterns, &step.function)
        || match &step.call {
            Some(call) => matches(patterns, call),
            None => patterns.iter().any(with_module),
        }
}

impl Rule {
    pub fn applies_in(&self, module: &str) -> bool {
        self.modules.is_empty() || matches(&self.modules, module)
    }

    /// Whether the kernel programs count its sleeps, in a process that has a symbol for its function.
    pub fn is_traced(&self) -> bool {
        match (&self.lock, self.origin) {
            (_, Origin::Platform) => false,
            (Some(lock), _) => lock.guards == Guards::Data && !lock.only_if_stuck,
            (None, origin) => origin == Origin::User,
        }
    }

    /// Where its function is in the stack.
    fn place_in(&self, steps: &[Arc<Step>]) -> Option<usize> {
        let is_it =
            |step: &Arc<Step>| self.applies_in(&step.module) && has_function(&self.functions, step);
        let place = steps.iter().position(is_it)?;
        let is_via = || sleeps_in(steps).any(|name| matches(&self.via, name));
        let is_direct = || !steps[..place].iter().any(|step| step.is_own);
        ((self.via.is_empty() || is_via()) && (!self.is_direct || is_direct())).then_some(place)
    }
}

impl RuledLock {
    /// For a sleep at `steps`, in which the rule's function is at `place`.
    pub fn name_at(&self, steps: &[Arc<Step>], place: usize) -> String {
        let caller = steps.iter().skip(place + 1).find(|step| step.is_own);
        let caller = caller.map_or("unknown", |step| step.name());
        self.name.replace(CALLER, caller)
    }

    /// Whether its waiters wait for something outside their process, so that no thread near them is a holder.
    pub fn is_held_elsewhere(&self) -> bool {
        self.only_if_stuck && self.holders.is_empty()
    }

    /// What tells its series from others of a service.
    pub fn key(&self) -> (String, String) {
        (self.name.clone(), self.kind.clone())
    }

    pub fn described(&self, api: Api) -> Kind {
        Kind {
            label: self.kind.clone().into(),
            guards: self.guards,
            cure: self.cure.clone(),
            ..Kind::of_runtime("", api)
        }
    }
}

/// The functions of libc's or the runtime's at the top of a stack, without the underscores of private names.
fn sleeps_in(steps: &[Arc<Step>]) -> impl Iterator<Item = &str> {
    let inner = steps.iter().take_while(|step| !step.is_own);
    inner.map(|step| (step.function.trim_start_matches("__GI_")).trim_start_matches('_'))
}

/// The rule for a sleep at `steps`, and the place in those of its function. Users' rules come first, and then
/// the one with the innermost function.
pub fn find<'a>(
    rules: impl IntoIterator<Item = &'a Rule>,
    steps: &[Arc<Step>],
) -> Option<(&'a Rule, usize)> {
    let placed = (rules.into_iter()).filter_map(|rule| Some((rule, rule.place_in(steps)?)));
    let found = placed.min_by_key(|&(rule, place)| (rule.origin != Origin::User, place));
    found.inspect(|(rule, _)| rule.has_matched.0.store(true, Relaxed))
}

/// A rule that would make a lock of the sleeps at `trace`, as it is written in a file.
pub fn suggest(trace: &Trace) -> Option<String> {
    let steps = steps::of(trace);
    let own = steps.iter().find(|step| step.is_own)?;
    let location = trace.iter().find(|location| !location.is_runtime());
    let frames = location
        .filter(|_| own.call.is_some())
        .map(|location| location.frames());
    let frames = frames.unwrap_or_default();
    // A function into which the wait was inlined may sleep for other reasons too.
    let is_inlined = frames.iter().filter(|frame| frame.own).count() > 1;
    let function = own
        .call
        .as_deref()
        .filter(|_| is_inlined)
        .unwrap_or(own.name());
    let name = frames
        .iter()
        .find(|frame| frame.own && frame.line.is_some())
        .map_or(function, |frame| &frame.function);
    let quoted = |text: &str| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
    let via = sleeps_in(&steps)
        .filter(|name| name.starts_with("pthread_cond_") || name.starts_with("sem_"));
    let via = via
        .last()
        .map_or(String::new(), |name| format!("via = {}\n", quoted(name)));
    Some(format!(
        "[[rules]]\nfunction = {}\n{via}lock = {}\n",
        quoted(function),
        quoted(name)
    ))
}
