//! The figures of a service: those of its locks, taken together.

use std::collections::HashMap;

use crate::output::document::Lock;
use crate::output::terminal::columns::{COLUMNS, Unit, Values};

/// `ranked` are indices of `locks`, each with its values. Returns the first of each service, with
/// the service's values. Waits that may be idle count only where it has nothing else.
pub fn group(
    locks: &[Lock],
    ranked: impl Iterator<Item = (usize, Values)>,
) -> Vec<(usize, Values)> {
    let (mut rows, mut places) = (Vec::new(), HashMap::new());
    for (index, values) in ranked {
        let place = *places.entry(&locks[index].service).or_insert(rows.len());
        if place == rows.len() {
            rows.push((index, values));
        } else if !locks[index].is_unclassified() {
            let sums: &mut Values = &mut rows[place].1;
            for ((sum, value), column) in sums.iter_mut().zip(values).zip(&COLUMNS) {
                *sum = match (*sum, value) {
                    (Some(a), Some(b)) if column.unit == Unit::Level => Some(a.max(b)),
                    (Some(a), Some(b)) => Some(a + b),
                    (a, b) => a.or(b),
                };
            }
        }
    }
    rows
}
