//! The parts of lockd's JSON report that are scored.

use serde::Deserialize;

#[derive(Deserialize)]
pub struct Report {
    pub verdict: Verdict,
    pub findings: Vec<Finding>,
    locks: Vec<Lock>,
}

#[derive(Clone, Copy, Deserialize, PartialEq)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Findings,
    Clear,
    Incomplete,
}

#[derive(Deserialize)]
pub struct Finding {
    pub problem: String,
    #[serde(flatten)]
    pub subject: Subject,
}

/// What ties a finding to its row.
#[derive(Deserialize, PartialEq)]
pub struct Subject {
    service: Option<String>,
    pub lock: Option<String>,
    kind: Option<String>,
}

#[derive(Deserialize)]
pub struct Lock {
    #[serde(flatten)]
    subject: Subject,
    pub waiting_seconds: f64,
    pub holder_stacks: Stacks,
    pub waiter_stacks: Stacks,
}

#[derive(Deserialize)]
pub struct Stacks(Vec<Stack>);

#[derive(Deserialize)]
struct Stack {
    seconds: f64,
    frames: Vec<Frame>,
}

#[derive(Deserialize)]
struct Frame {
    function: Option<String>,
}

impl Report {
    pub fn row_of(&self, finding: &Finding) -> Option<&Lock> {
        self.locks.iter().find(|row| row.subject == finding.subject)
    }
}

impl Stacks {
    /// The share of the seconds in stacks with `function` in a frame's name. Zero without stacks.
    pub fn share_in(&self, function: &str) -> f64 {
        let total: f64 = self.0.iter().map(|stack| stack.seconds).sum();
        let matching = self.0.iter().filter(|stack| stack.contains(function));
        matching
            .filter(|stack| stack.seconds > 0.0)
            .fold(0.0, |share, stack| share + stack.seconds / total)
    }
}

impl Stack {
    fn contains(&self, function: &str) -> bool {
        let mut names = self.frames.iter().flat_map(|frame| &frame.function);
        names.any(|name| name.contains(function))
    }
}
