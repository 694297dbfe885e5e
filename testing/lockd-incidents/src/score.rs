//! Compares one report with what is known of its staging.

use std::fmt;

use crate::catalog::{Incident, Stage};
use crate::report::{Report, Verdict};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Grade {
    Right,
    /// lockd said that it could not see everything.
    Unseen,
    Wrong,
    /// lockd said of a sick program that there is nothing to fix.
    FalseClear,
}

impl fmt::Display for Grade {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Right => "right",
            Self::Unseen => "unseen",
            Self::Wrong => "wrong",
            Self::FalseClear => "wrong (clear)",
        })
    }
}

pub struct Score {
    pub grade: Grade,
    /// The waiting in the first finding's row, over the truth.
    pub ratio: Option<f64>,
    /// The share of that row's holder stacks that contain the keeping function.
    pub blame: Option<f64>,
    /// The share of its waiter stacks that contain the waiting function.
    waiters: Option<f64>,
    first_finding: Option<String>,
    truth: Option<f64>,
}

impl Score {
    pub fn of(incident: &Incident, stage: Stage, report: &Report, truth: Option<f64>) -> Self {
        let finding = report.findings.first();
        let row = finding.and_then(|finding| report.row_of(finding));
        let row = row.filter(|_| stage == Stage::Sick);
        let waiters = row.zip(incident.waiter.as_ref());
        let waiters = waiters.map(|(row, function)| row.waiter_stacks.share_in(function));
        let is_diagnosed = finding.is_some_and(|first| incident.problems.contains(&first.problem))
            && (incident.waiter.is_none() || waiters.is_some_and(|share| share > 0.5));

        let grade = match (report.verdict, stage) {
            (Verdict::Incomplete, _) if incident.incomplete => Grade::Right,
            (Verdict::Incomplete, _) => Grade::Unseen,
            (Verdict::Clear, Stage::Sick) => Grade::FalseClear,
            (Verdict::Clear, Stage::Healthy) if !incident.incomplete => Grade::Right,
            (Verdict::Findings, Stage::Sick) if is_diagnosed => Grade::Right,
            _ => Grade::Wrong,
        };
        Self {
            grade,
            ratio: row
                .zip(truth.filter(|&truth| truth > 0.0))
                .map(|(row, truth)| row.waiting_seconds / truth),
            blame: row
                .zip(incident.keeper.as_ref())
                .map(|(row, function)| row.holder_stacks.share_in(function)),
            waiters,
            first_finding: finding.map(|first| match &first.subject.lock {
                Some(lock) => format!("{} of {lock}", first.problem),
                None => first.problem.clone(),
            }),
            truth,
        }
    }
}

impl fmt::Display for Score {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.grade)?;
        if let Some(truth) = self.truth {
            write!(f, "; truth {truth:.2} s")?;
        }
        if let Some(finding) = &self.first_finding {
            write!(f, "; {finding}")?;
        }
        if let Some(ratio) = self.ratio {
            write!(f, "; ratio {ratio:.2}")?;
        }
        for (name, share) in [("waiters", self.waiters), ("blame", self.blame)] {
            if let Some(share) = share {
                write!(f, "; {name} {:.0}%", share * 100.0)?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::Grade::{FalseClear, Right, Unseen, Wrong};
    use super::Score;
    use crate::catalog::Stage::{self, Healthy, Sick};

    fn leak() -> Value {
        json!({"name": "", "driver": "", "problems": ["pool_leak"], "waiter": "borrow", "keeper": "export"})
    }

    fn without_findings(verdict: &str) -> Value {
        json!({"verdict": verdict, "findings": [], "locks": []})
    }

    /// `seconds` of the row's 10 are in the expected functions.
    fn finding(problem: &str, seconds: f64) -> Value {
        let stacks = |function| {
            json!([
                {"seconds": seconds, "frames": [{"function": null}, {"function": function}]},
                {"seconds": 10.0 - seconds, "frames": [{"function": "main"}]},
            ])
        };
        json!({
            "verdict": "findings",
            "findings": [{"problem": problem, "lock": "pool"}],
            "locks": [
                {"lock": "other", "waiting_seconds": 99, "waiter_stacks": [], "holder_stacks": []},
                {"lock": "pool", "waiting_seconds": 10, "waiter_stacks": stacks("Bag.borrow"), "holder_stacks": stacks("Shop.export")},
            ],
        })
    }

    fn score(incident: Value, stage: Stage, report: Value) -> Score {
        let incident = from_value(incident).unwrap();
        Score::of(&incident, stage, &from_value(report).unwrap(), Some(20.0))
    }

    #[test]
    fn a_report_is_graded_by_its_verdict_problem_and_waiters() {
        for (stage, report, grade) in [
            (Sick, finding("pool_leak", 6.0), Right),
            (Sick, finding("pool_leak", 4.0), Wrong),
            (Sick, finding("contention", 10.0), Wrong),
            (Sick, without_findings("clear"), FalseClear),
            (Sick, without_findings("incomplete"), Unseen),
            (Healthy, finding("pool_leak", 10.0), Wrong),
            (Healthy, without_findings("clear"), Right),
            (Healthy, without_findings("incomplete"), Unseen),
        ] {
            let score = score(leak(), stage, report.clone());
            assert_eq!(score.grade, grade, "{stage}: {report}");
        }
    }

    #[test]
    fn incomplete_can_be_the_only_right_verdict() {
        let incident = json!({"name": "", "driver": "", "incomplete": true});
        let grade =
            |stage, verdict| score(incident.clone(), stage, without_findings(verdict)).grade;
        assert_eq!(grade(Sick, "incomplete"), Right);
        assert_eq!(grade(Healthy, "incomplete"), Right);
        assert_eq!(grade(Healthy, "clear"), Wrong);
    }

    #[test]
    fn ratio_and_blame_come_from_the_first_findings_row() {
        let score = score(leak(), Sick, finding("pool_leak", 7.5));
        assert_eq!((score.ratio, score.blame), (Some(0.5), Some(0.75)));
    }
}
