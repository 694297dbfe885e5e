//! Parsers for command-line values, whose errors say what to write instead.

use std::time::Duration;

/// Far from the range in which adding to an `Instant` overflows.
const LONGEST: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// The most threads of a run.
pub const MOST_THREADS: u16 = 1024;

/// A length of time, such as `5us`. Zero is allowed.
pub fn length(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text) {
        Ok(length) if length <= LONGEST => Ok(length),
        Ok(_) => Err("use a year or less".into()),
        Err(_) => Err("write a number and a unit, such as 200ns, 5us, 10ms or 2s".into()),
    }
}

/// A length of time that is not zero.
pub fn run_length(text: &str) -> Result<Duration, String> {
    Some(length(text)?)
        .filter(|length| !length.is_zero())
        .ok_or_else(|| "use a time above zero, such as 2s".into())
}

/// A number from 0 to 1.
pub fn share(text: &str) -> Result<f64, String> {
    (text.parse().ok())
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or_else(|| "write a fraction from 0 to 1, such as 0.9".into())
}

/// A number of threads.
pub fn threads(text: &str) -> Result<u16, String> {
    up_to(MOST_THREADS, text)
}

/// A number of rounds.
pub fn rounds(text: &str) -> Result<u16, String> {
    up_to(1000, text)
}

fn up_to(most: u16, text: &str) -> Result<u16, String> {
    (text.parse().ok())
        .filter(|count| (1..=most).contains(count))
        .ok_or_else(|| format!("write a whole number from 1 to {most}"))
}
