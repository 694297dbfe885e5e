//! All the scores: their table in Markdown, their totals, and whether they pass.

use std::fmt;

use crate::catalog::Stage;
use crate::score::{Grade, Score};
use crate::watch::Mode;

/// How many of each mode's sick runs must be right.
const PASS_PERCENT: usize = 90;

pub struct Scorecard {
    modes: Vec<Mode>,
    stages: Vec<Stage>,
    runs: Vec<Run>,
}

struct Run {
    incident: String,
    stage: Stage,
    mode: Mode,
    /// `None` if the staging failed.
    score: Option<Score>,
}

impl Scorecard {
    pub fn new(modes: &[Mode], stages: &[Stage]) -> Self {
        Self {
            modes: modes.to_vec(),
            stages: stages.to_vec(),
            runs: Vec::new(),
        }
    }

    /// The runs of one incident must be added one after another.
    pub fn add(&mut self, incident: &str, stage: Stage, mode: Mode, score: Option<Score>) {
        self.runs.push(Run {
            incident: incident.into(),
            stage,
            mode,
            score,
        });
    }

    pub fn passes(&self) -> bool {
        self.modes.iter().all(|&mode| {
            let sick = self.totals(mode, Stage::Sick);
            let healthy = self.totals(mode, Stage::Healthy);
            sick.errors + healthy.errors + sick.count(Grade::FalseClear) == 0
                && sick.count(Grade::Right) * 100 >= sick.grades.len() * PASS_PERCENT
                && healthy.count(Grade::Right) == healthy.grades.len()
        })
    }

    fn totals(&self, mode: Mode, stage: Stage) -> Totals {
        let mut totals = Totals::default();
        for run in self.runs.iter().filter(|run| run.is(mode, stage)) {
            match &run.score {
                Some(score) => totals.grades.push(score.grade),
                None => totals.errors += 1,
            }
        }
        totals
    }

    fn headings(&self) -> Vec<String> {
        let mut headings = vec!["Incident".to_owned()];
        for mode in &self.modes {
            headings.extend(self.stages.iter().map(|stage| format!("`{mode}`: {stage}")));
            headings.extend(["Ratio".into(), "Blame".into()]);
        }
        headings
    }

    fn cells(&self, runs: &[Run]) -> Vec<String> {
        let mut cells = vec![Some(runs[0].incident.clone())];
        for &mode in &self.modes {
            let find = |stage| runs.iter().find(|run| run.is(mode, stage));
            let stages = self.stages.iter();
            cells.extend(stages.map(|&stage| find(stage).map(Run::outcome)));
            let sick = find(Stage::Sick).and_then(|run| run.score.as_ref());
            cells.push(sick.and_then(|sick| Some(format!("{:.2}", sick.ratio?))));
            cells.push(sick.and_then(|sick| Some(format!("{:.0}%", sick.blame? * 100.0))));
        }
        cells.into_iter().map(Option::unwrap_or_default).collect()
    }
}

impl Run {
    fn is(&self, mode: Mode, stage: Stage) -> bool {
        self.mode == mode && self.stage == stage
    }

    fn outcome(&self) -> String {
        let score = self.score.as_ref();
        score.map_or_else(|| "error".into(), |score| score.grade.to_string())
    }
}

impl fmt::Display for Scorecard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let headings = self.headings();
        writeln!(f, "| {} |", headings.join(" | "))?;
        writeln!(f, "|{}", "---|".repeat(headings.len()))?;
        for runs in self.runs.chunk_by(|a, b| a.incident == b.incident) {
            writeln!(f, "| {} |", self.cells(runs).join(" | "))?;
        }
        writeln!(f)?;
        for &mode in &self.modes {
            for &stage in &self.stages {
                writeln!(f, "- `{mode}`, {stage}: {}", self.totals(mode, stage))?;
            }
        }
        Ok(())
    }
}

#[derive(Default)]
struct Totals {
    grades: Vec<Grade>,
    errors: usize,
}

impl Totals {
    fn count(&self, grade: Grade) -> usize {
        self.grades.iter().filter(|&&each| each == grade).count()
    }
}

impl fmt::Display for Totals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let right = self.count(Grade::Right);
        write!(f, "{right} of {} right", self.grades.len())?;
        for grade in [Grade::Unseen, Grade::Wrong, Grade::FalseClear] {
            if self.count(grade) > 0 {
                write!(f, ", {} {grade}", self.count(grade))?;
            }
        }
        if self.errors > 0 {
            write!(f, "; {} could not be staged", self.errors)?;
        }
        Ok(())
    }
}
