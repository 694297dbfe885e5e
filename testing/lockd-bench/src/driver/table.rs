//! The results as text.

use lockd_lab::table::table;

use crate::sheet::{Bound, Series, Sheet, Verdict};

/// A row for each case and a column for each figure.
pub fn figures(sheet: &Sheet) -> String {
    let distinct = |key: fn(&Series) -> &str| {
        let mut keys = Vec::new();
        for key in sheet.series.iter().map(key) {
            if !keys.contains(&key) {
                keys.push(key);
            }
        }
        keys
    };
    let figures = distinct(|series| series.figure);
    let row = |case: &str| {
        let cell = |figure: &&str| {
            sheet
                .spread(case, figure)
                .map_or(String::new(), |s| s.show(1.0))
        };
        [case.to_owned()]
            .into_iter()
            .chain(figures.iter().map(cell))
            .collect()
    };
    let rows = distinct(|series| &series.case).into_iter().map(row);
    table(["case"].into_iter().chain(figures.iter().copied()), 1, rows)
}

/// Every verdict, each with the name of its part.
pub fn verdicts(verdicts: &[(&str, &Verdict)]) -> String {
    let rows = verdicts.iter().map(|&(part, verdict)| {
        let bound = match verdict.bound {
            Bound::AtMost(limit) => format!("at most {limit:.2}"),
            Bound::AtLeast(limit) => format!("at least {limit:.2}"),
        };
        let outcome = if verdict.met { "met" } else { "MISSED" };
        let doubt = if verdict.clear { "" } else { ", within noise" };
        vec![
            part.into(),
            verdict.target.clone(),
            verdict.measured.show(1.0),
            bound,
            format!("{outcome}{doubt}"),
        ]
    });
    let met = verdicts.iter().filter(|(_, verdict)| verdict.met).count();
    let table = table(["part", "target", "measured", "bound", "verdict"], 2, rows);
    format!("{table}\n\n{met} of {} targets met", verdicts.len())
}
