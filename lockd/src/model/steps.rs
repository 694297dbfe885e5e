//! A stack as a list of functions, for the code that compares stacks or looks for names in them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::rules::names;
use super::stack::{Frame, Location, Trace};

/// Without symbols, two calls with one caller are in one function if they are this close.
pub const FUNCTION_BYTES: u64 = 4096;

/// One function of a stack, and the place in it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Step {
    /// As lockd shows it. Empty if it has no symbol.
    pub function: String,
    /// The executable or library, the Java class or the Python module.
    pub module: String,
    /// A line, or in machine code an address.
    pub position: u64,
    /// It is neither the runtime's nor the standard library's.
    pub is_own: bool,
    /// The name of the call, if it is in machine code with a frame of its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub call: Option<String>,
    /// Where its machine code begins, if it [is anonymous](Self::is_anonymous) and a symbol says.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub entry: Option<u64>,
    /// The library or the program that it belongs to, as far as its name or its file's says.
    pub package: String,
}

/// Innermost first.
pub type Steps = Vec<Arc<Step>>;

impl Step {
    /// Innermost first. It is quick, and so leaves out what was inlined into machine code.
    pub fn at(location: &Location) -> Vec<Self> {
        let Some(module) = location.module() else {
            return location.frames().iter().map(Self::of).collect();
        };
        let function = location.function().unwrap_or_default();
        let step = Self {
            package: package(&function, module, None),
            function,
            module: module.into(),
            position: location.address,
            is_own: !location.is_runtime(),
            call: location.call_site(),
            entry: None,
        };
        vec![step.told_apart(location)]
    }

    /// The same with what was inlined, which can take seconds.
    pub fn with_inlined(location: &Location) -> Vec<Self> {
        let mut steps = Self::at(location);
        if steps[0].call.is_some() {
            let frames = location.frames();
            let inlined = frames.iter().filter(|frame| frame.inlined);
            steps.splice(
                ..0,
                inlined.map(|frame| Self::of(frame).told_apart(location)),
            );
        }
        steps
    }

    pub fn of(frame: &Frame) -> Self {
        Self {
            function: frame.function.clone(),
            module: frame.module.clone(),
            position: frame.line.unwrap_or(0).into(),
            is_own: frame.own,
            call: None,
            entry: None,
            package: package(&frame.function, &frame.module, frame.file.as_deref()),
        }
    }

    fn told_apart(self, location: &Location) -> Self {
        Self {
            entry: self.is_anonymous().then(|| location.entry()).flatten(),
            ..self
        }
    }

    /// Whether it is a closure, the library's wrapper of one, or has no symbol.
    pub fn is_anonymous(&self) -> bool {
        let name = self.function.rsplit([':', '.']).next().unwrap_or_default();
        let starts = ["operator()", "{{closure", "{closure", "lambda$", "<lambda>"];
        name.is_empty()
            || names::is_numbered(name.trim_start_matches("gowrap"))
            || starts.iter().any(|start| name.starts_with(start))
    }

    /// Its function's name, or without a symbol its call's.
    pub fn name(&self) -> &str {
        let call = self.call.as_deref().filter(|_| self.function.is_empty());
        call.unwrap_or(&self.function)
    }

    /// Without symbols it is a guess, which holds only if both have one caller.
    pub fn is_in_function_of(&self, other: &Self) -> bool {
        self.function == other.function
            && self.module == other.module
            && self.entry == other.entry
            && (!self.function.is_empty()
                || self.entry.is_some()
                || self.position.abs_diff(other.position) < FUNCTION_BYTES)
    }
}

pub fn of(trace: &Trace) -> Steps {
    finish(trace.iter().flat_map(Step::at).map(Arc::new).collect())
}

/// Machine code that a runtime's frames have called is not the program's own.
pub fn finish(mut steps: Steps) -> Steps {
    let is_native = |step: &Arc<Step>| step.call.is_some();
    let has_runtime = steps
        .last()
        .is_some_and(|step| !is_native(step) && !step.module.is_empty());
    let called = steps.iter_mut().take_while(|step| is_native(step));
    for step in called.filter(|step| has_runtime && step.is_own) {
        Arc::make_mut(step).is_own = false;
    }
    steps
}

fn package(function: &str, module: &str, file: Option<&str>) -> String {
    let function = names::of_function(function);
    let installed = file.and_then(|file| file.rsplit_once("-packages/"));
    if let Some((_, path)) = installed {
        // Python.
        path.split(['/', '_']).next().unwrap_or(path).into()
    } else if file.is_some_and(|file| file.ends_with(".go")) {
        let last = function.rfind('/').unwrap_or(0);
        function[..last + function[last..].find('.').unwrap_or(0)].into()
    } else if function.starts_with(&format!("{module}.")) {
        // Java.
        let package = module.rsplit_once('.').map_or("", |parts| parts.0);
        Vec::from_iter(package.split('.').take(3)).join(".")
    } else {
        let namespace = function.split_once("::");
        namespace.map_or(module, |parts| parts.0).into()
    }
}
