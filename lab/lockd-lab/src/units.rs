//! Figures as people read them.

use std::time::Duration;

/// Seconds in the unit that suits them, to three significant digits.
pub fn time(seconds: f64) -> String {
    format!("{:?}", Duration::from_secs_f64(rounded(seconds)))
}

/// A count in thousands or millions, to three significant digits.
pub fn count(value: f64) -> String {
    match rounded(value) {
        millions @ 1e6.. => format!("{}M", millions / 1e6),
        thousands @ 1e3.. => format!("{}k", thousands / 1e3),
        few => few.to_string(),
    }
}

/// As `1 thread` or `1, 2, 4 threads`.
pub fn threads(counts: &[u16]) -> String {
    let list: Vec<_> = counts.iter().map(u16::to_string).collect();
    let plural = if counts == [1] { "" } else { "s" };
    format!("{} thread{plural}", list.join(", "))
}

fn rounded(value: f64) -> f64 {
    format!("{value:.2e}").parse().unwrap_or(value)
}

#[test]
fn three_digits_and_a_unit() {
    assert_eq!(
        [0.0, 4.2e-8, 1.2345e-3, 12.0].map(time),
        ["0ns", "42ns", "1.23ms", "12s"]
    );
    assert_eq!(
        [0.0, 12.34, 1234.0, 999_999.0].map(count),
        ["0", "12.3", "1.23k", "1M"]
    );
}
