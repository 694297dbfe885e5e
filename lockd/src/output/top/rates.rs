//! How fast each figure grew between two snapshots.

use std::collections::HashMap;

use crate::output::document::{Document, Lock};
use crate::output::terminal::columns::{COLUMNS, Values};

/// What tells a lock from the others.
pub fn identity(lock: &Lock) -> [&str; 3] {
    [&lock.service, &lock.lock, &lock.kind]
}

/// One for each lock of `now`. A rate is unknown without an earlier reading from the same daemon.
pub fn between(before: Option<&Document>, now: &Document) -> Vec<Values> {
    let before = before.filter(|before| before.uptime_seconds < now.uptime_seconds);
    let seconds = before.map(|before| now.uptime_seconds - before.uptime_seconds);
    let earlier: HashMap<_, _> = (before.iter().flat_map(|before| &before.locks))
        .map(|lock| (identity(lock), lock))
        .collect();
    let rates = |lock| {
        let earlier = earlier.get(&identity(lock));
        COLUMNS.map(|column| {
            let value = (column.read)(lock)?;
            if !column.unit.has_rate() {
                return Some(value);
            }
            let growth = value - (column.read)(earlier?)?;
            Some(growth / seconds?).filter(|&rate| rate >= 0.0)
        })
    };
    now.locks.iter().map(rates).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::output::example;

    #[test]
    fn a_rate_needs_two_readings_of_one_counter() {
        let before = example::named("cart");
        let acquired = |name, uptime_seconds, acquisitions| {
            let mut now = example::named(name);
            (now.uptime_seconds, now.locks[0].acquisitions) = (uptime_seconds, acquisitions);
            between(Some(&before), &now)[0][0]
        };
        assert_eq!(acquired("cart", 12.0, Some(5100)), Some(50.0));
        assert_eq!(acquired("cart", 12.0, Some(5000)), Some(0.0));
        assert_eq!(acquired("cart", 12.0, None), None);
        assert_eq!(acquired("new", 12.0, Some(5100)), None);
        assert_eq!(
            acquired("cart", 12.0, Some(7)),
            None,
            "the series began again"
        );
        assert_eq!(acquired("cart", 1.0, Some(7)), None, "the daemon restarted");
    }
}
