//! What one part found: its samples by case and figure, and its verdicts.

use lockd_lab::spread::Spread;
use serde::Serialize;

#[derive(Default, Serialize)]
pub struct Sheet {
    /// In the order in which they were first measured.
    pub series: Vec<Series>,
    pub targets: Vec<Verdict>,
}

#[derive(Serialize)]
pub struct Series {
    pub case: String,
    /// What is measured, and in which unit.
    pub figure: &'static str,
    pub spread: Spread,
    /// One a round.
    pub samples: Vec<f64>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Bound {
    AtMost(f64),
    AtLeast(f64),
}

#[derive(Serialize)]
pub struct Verdict {
    pub target: String,
    pub measured: Spread,
    pub bound: Bound,
    /// Whether the median is within the bound.
    pub met: bool,
    /// Whether both quartiles are on the median's side of the bound.
    pub clear: bool,
}

impl Sheet {
    pub fn add(&mut self, case: &str, figure: &'static str, value: f64) {
        let mut samples = self.samples(case, figure);
        samples.push(value);
        let spread = Spread::of(&samples).expect("there is a sample");
        let series = Series {
            case: case.into(),
            figure,
            spread,
            samples,
        };
        match self.position(case, figure) {
            Some(index) => self.series[index] = series,
            None => self.series.push(series),
        }
    }

    fn position(&self, case: &str, figure: &str) -> Option<usize> {
        self.series
            .iter()
            .position(|series| series.case == case && series.figure == figure)
    }

    pub fn spread(&self, case: &str, figure: &str) -> Option<Spread> {
        Some(self.series[self.position(case, figure)?].spread)
    }

    pub fn samples(&self, case: &str, figure: &str) -> Vec<f64> {
        self.position(case, figure)
            .map_or(Vec::new(), |index| self.series[index].samples.clone())
    }

    /// Judges a figure of one case.
    pub fn judge(&mut self, case: &str, figure: &str, bound: Bound) {
        self.decide(
            format!("{figure}: {case}"),
            &self.samples(case, figure),
            bound,
        );
    }

    /// Judges the ratios of two cases within each round, so that drift between rounds cancels.
    pub fn compare(&mut self, [ours, theirs]: [&str; 2], figure: &str, bound: Bound) {
        let pairs = self
            .samples(ours, figure)
            .into_iter()
            .zip(self.samples(theirs, figure));
        let ratios: Vec<f64> = pairs.map(|(ours, theirs)| ours / theirs).collect();
        self.decide(format!("{figure}: {ours} / {theirs}"), &ratios, bound);
    }

    /// Without values there is no verdict.
    fn decide(&mut self, target: String, values: &[f64], bound: Bound) {
        let within = |value: f64| match bound {
            Bound::AtMost(limit) => value <= limit,
            Bound::AtLeast(limit) => value >= limit,
        };
        self.targets
            .extend(Spread::of(values).map(|measured| Verdict {
                target,
                measured,
                bound,
                met: within(measured.median),
                clear: within(measured.lower_quartile) == within(measured.upper_quartile),
            }));
    }
}

#[test]
fn a_verdict_is_on_the_ratios_within_rounds() {
    let mut sheet = Sheet::default();
    for (ours, theirs) in [(1.0, 1.0), (20.0, 10.0), (9.0, 3.0)] {
        sheet.add("ours", "ns", ours);
        sheet.add("theirs", "ns", theirs);
    }
    for bound in [
        Bound::AtMost(2.6),
        Bound::AtMost(2.0),
        Bound::AtMost(1.9),
        Bound::AtLeast(2.6),
    ] {
        sheet.compare(["ours", "theirs"], "ns", bound);
    }
    let verdicts: Vec<_> = sheet.targets.iter().map(|v| (v.met, v.clear)).collect();
    assert_eq!(
        verdicts,
        [(true, true), (true, false), (false, false), (false, true)]
    );
}
