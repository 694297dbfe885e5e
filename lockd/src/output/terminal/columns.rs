//! The figures that are shown for a lock.

use crate::model::units::{self, UNKNOWN};
use crate::output::document::Lock;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Events,
    Seconds,
    /// Seconds that do not add up over time, and so have no rate.
    Level,
    /// How many there are now, which has no rate either.
    Present,
}

impl Unit {
    pub fn has_rate(self) -> bool {
        matches!(self, Self::Events | Self::Seconds)
    }
}

pub struct Column {
    /// In two lines.
    pub heading: [&'static str; 2],
    pub unit: Unit,
    pub read: fn(&Lock) -> Option<f64>,
    /// What stands before a figure that is not exact.
    pub mark: fn(&Lock) -> &'static str,
}

/// One value for each of [`COLUMNS`].
pub type Values = [Option<f64>; COLUMNS.len()];

/// The index of the time lost, by which locks are ranked.
pub const LOST: usize = 2;

/// A narrow screen loses the last ones.
pub const COLUMNS: [Column; 13] = {
    use Unit::{Events, Level, Present, Seconds};
    const fn column(
        heading: [&'static str; 2],
        unit: Unit,
        read: fn(&Lock) -> Option<f64>,
    ) -> Column {
        Column {
            heading,
            unit,
            read,
            mark: |l| if l.estimated { "~" } else { "" },
        }
    }
    fn events(count: Option<u64>) -> Option<f64> {
        count.map(|count| count as f64)
    }
    [
        column(["", "ACQUIRED"], Events, |l| events(l.acquisitions)),
        column(["", "WAITED"], Events, |l| Some(l.contentions as f64)),
        column(["TIME", "LOST"], Seconds, Lock::known_seconds_lost),
        Column {
            mark: |_| "",
            ..column(["WAITING", "NOW"], Present, |l| {
                events(l.waiters.filter(|_| !l.is_unclassified()))
            })
        },
        column(["WASTED", "SPIN"], Seconds, |l| l.wasted_spin_seconds),
        column(["MEAN", "HOLD"], Level, |l| l.hold_seconds_mean),
        column(["HOLDER", "OFF CPU"], Seconds, |l| l.holder_offcpu_seconds),
        column(["HOLDER", "PREEMPTED"], Events, |l| {
            events(l.holder_preemptions)
        }),
        column(["HAND-OFF", "STALLS"], Events, |l| events(l.handoff_stalls)),
        column(["SPIN", "TIME"], Seconds, |l| l.spin_seconds),
        Column {
            mark: |l| {
                if l.longest_wait_is_lower_bound {
                    "≥"
                } else {
                    ""
                }
            },
            ..column(["OLDEST", "WAIT"], Level, |l| Some(l.longest_wait_seconds))
        },
        column(["OLDEST", "HOLD"], Level, |l| l.longest_hold_seconds),
        column(["", "TIMEOUTS"], Events, |l| events(l.timeouts)),
    ]
};

pub fn totals(lock: &Lock) -> Values {
    COLUMNS.map(|column| (column.read)(lock))
}

impl Column {
    pub fn name(&self) -> String {
        self.heading.join(" ").trim().to_lowercase()
    }

    pub fn total(&self, value: Option<f64>) -> String {
        value.map_or(UNKNOWN.into(), |value| match self.unit {
            Unit::Events | Unit::Present => units::count(value as u64),
            Unit::Seconds | Unit::Level => units::duration(value),
        })
    }

    pub fn rate(&self, value: Option<f64>) -> String {
        match (self.unit, value) {
            (Unit::Events, Some(value)) => units::rate(value) + "/s",
            (Unit::Seconds, Some(value)) => units::duration(value) + "/s",
            _ => self.total(value),
        }
    }
}
