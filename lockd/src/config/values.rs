//! The kinds of value that a setting can have. Each refusal says what to write instead.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer};
use toml::Value;

/// The kernel's `PID_MAX_LIMIT`.
const MAX_PID: i64 = 1 << 22;
const YEAR: Duration = Duration::from_secs(366 * 24 * 3600);

pub fn checked<'de, D: Deserializer<'de>, T>(
    input: D,
    wanted: &str,
    convert: impl FnOnce(&Value) -> Option<T>,
) -> Result<T, D::Error> {
    convert(&Value::deserialize(input)?).ok_or_else(|| Error::custom(format!("set it to {wanted}")))
}

pub fn count<'de, const MIN: i64, const MAX: i64, D: Deserializer<'de>, T: TryFrom<i64>>(
    input: D,
) -> Result<T, D::Error> {
    let wanted = format!("a whole number from {MIN} to {MAX}, without quotes");
    checked(input, &wanted, |value| whole(value, MIN, MAX))
}

pub fn ring_bytes<'de, D: Deserializer<'de>>(input: D) -> Result<u32, D::Error> {
    let wanted = "a power of two from 1048576 to 1073741824";
    checked(input, wanted, |value| {
        whole::<u32>(value, 1 << 20, 1 << 30).filter(|bytes| bytes.is_power_of_two())
    })
}

pub fn number<'de, const MAX: u32, D: Deserializer<'de>>(input: D) -> Result<f64, D::Error> {
    let wanted = format!("a number above 0 and at most {MAX}, without quotes");
    checked(input, &wanted, |value| {
        let number = value.as_float().or(value.as_integer().map(|n| n as f64));
        number.filter(|&number| number > 0.0 && number <= MAX.into())
    })
}

/// From `2.5%` to 0.025.
pub fn percentage(text: &str) -> Result<f64, &'static str> {
    let number = text
        .strip_suffix('%')
        .and_then(|number| number.trim().parse::<f64>().ok());
    (number.filter(|number| *number > 0.0 && number.is_finite()))
        .map(|number| number / 100.0)
        .ok_or("give a number above 0 and then %, such as 2.5%")
}

pub fn optional_share<'de, D: Deserializer<'de>>(input: D) -> Result<Option<f64>, D::Error> {
    checked(
        input,
        "a percentage above 0 and at most 100, in quotes, such as \"1%\"",
        |value| {
            percentage(value.as_str()?)
                .ok()
                .filter(|&share| share <= 1.0)
                .map(Some)
        },
    )
}

pub fn optional_https<'de, D: Deserializer<'de>>(input: D) -> Result<Option<String>, D::Error> {
    checked(input, "a URL that starts with https://", |value| {
        let url = value.as_str().filter(|url| url.starts_with("https://"))?;
        Some(Some(url.into()))
    })
}

pub fn switch<'de, D: Deserializer<'de>>(input: D) -> Result<bool, D::Error> {
    checked(input, "true or false, without quotes", Value::as_bool)
}

pub fn duration<'de, const MIN_MS: u64, D: Deserializer<'de>>(
    input: D,
) -> Result<Duration, D::Error> {
    let least = Duration::from_millis(MIN_MS);
    let wanted = format!(
        "a time from {least:?} to a year, in quotes and with its unit, such as \"30s\" or \"2h\""
    );
    checked(input, &wanted, |value| {
        let time = humantime::parse_duration(value.as_str()?).ok()?;
        (least..=YEAR).contains(&time).then_some(time)
    })
}

pub fn address<'de, D: Deserializer<'de>>(input: D) -> Result<SocketAddr, D::Error> {
    let wanted = "an IP address and a port, such as \"127.0.0.1:9747\" or \"[::1]:9747\"";
    checked(input, wanted, |value| value.as_str()?.parse().ok())
}

pub fn optional_path<'de, D: Deserializer<'de>>(input: D) -> Result<Option<PathBuf>, D::Error> {
    checked(input, "a path that starts with /", absolute).map(Some)
}

pub fn paths<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<PathBuf>, D::Error> {
    let wanted = "a list of paths that start with /, such as [\"/a\", \"/b\"]";
    checked(input, wanted, |list| {
        list.as_array()?.iter().map(absolute).collect()
    })
}

pub fn names<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    checked(
        input,
        "a list of names, such as [\"first\", \"second\"]",
        |list| {
            let names = list.as_array()?.iter();
            names.map(|name| Some(name.as_str()?.into())).collect()
        },
    )
}

pub fn pids<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<u32>, D::Error> {
    checked(input, "a list of process ids, such as [812, 907]", |list| {
        let pids = list.as_array()?.iter();
        pids.map(|pid| whole(pid, 1, MAX_PID)).collect()
    })
}

fn whole<T: TryFrom<i64>>(value: &Value, min: i64, max: i64) -> Option<T> {
    let number = value.as_integer().filter(|n| (min..=max).contains(n))?;
    number.try_into().ok()
}

/// A relative path would mean one thing to the daemon and another to whoever checks the file.
fn absolute(value: &Value) -> Option<PathBuf> {
    Some(PathBuf::from(value.as_str()?)).filter(|path| path.is_absolute())
}
