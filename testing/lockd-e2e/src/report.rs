//! lockd's JSON, and comparisons with the truth.

use serde_json::Value;

/// A whole report.
#[derive(Debug)]
pub struct Report(pub Value);

impl Report {
    /// Every lock, worst first.
    pub fn locks(&self) -> Vec<Figures> {
        assert_eq!(self.0["version"], 1);
        self.0["locks"]
            .as_array()
            .unwrap()
            .iter()
            .cloned()
            .map(Figures)
            .collect()
    }

    /// The first lock with this name.
    pub fn find(&self, name: &str) -> Option<Figures> {
        self.locks()
            .into_iter()
            .find(|lock| lock.text("lock") == name)
    }

    /// The same, for a lock that must be there.
    #[track_caller]
    pub fn lock(&self, name: &str) -> Figures {
        self.find(name)
            .unwrap_or_else(|| panic!("no lock is named {name} in {}", self.0))
    }

    /// lockd's own health.
    pub fn health(&self) -> Figures {
        Figures(self.0["health"].clone())
    }

    /// The reasons for which something was dropped, but for those that are up to the kernel.
    pub fn drops(&self) -> Vec<String> {
        let dropped = self.0["health"]["dropped_events"].as_object().unwrap();
        dropped
            .iter()
            .filter(|(reason, count)| {
                **count != 0 && !["switch_not_seen", "hook_skipped"].contains(&reason.as_str())
            })
            .map(|(reason, _)| reason.clone())
            .collect()
    }
}

/// A JSON object. A key may be a path, such as `holder_preemptions_by_cause/throttled`.
#[derive(Clone, Debug)]
pub struct Figures(pub Value);

impl Figures {
    #[track_caller]
    fn get<'a, T>(&'a self, key: &str, convert: fn(&'a Value) -> Option<T>) -> T {
        let Some(value) = self.0.pointer(&format!("/{key}")).and_then(convert) else {
            panic!("no {key} of that type in {}", self.0)
        };
        value
    }

    /// An integer.
    #[track_caller]
    pub fn count(&self, key: &str) -> u64 {
        self.get(key, Value::as_u64)
    }

    /// Any number.
    #[track_caller]
    pub fn seconds(&self, key: &str) -> f64 {
        self.get(key, Value::as_f64)
    }

    /// A string.
    #[track_caller]
    pub fn text(&self, key: &str) -> &str {
        self.get(key, Value::as_str)
    }
}

/// Within 3%, or 3 events.
#[track_caller]
pub fn assert_count_near(what: &str, found: u64, truth: u64) {
    println!("{what}: lockd {found}, truth {truth}");
    assert!(
        found.abs_diff(truth) <= (truth * 3 / 100).max(3),
        "{what}: lockd found {found}, and the truth is {truth}"
    );
}

/// Within `percent` of a truth that lies between `least` and `most`.
#[track_caller]
pub fn assert_seconds_near(what: &str, found: f64, (least, most): (f64, f64), percent: f64) {
    println!("{what}: lockd {found:.4} s, truth {least:.4} to {most:.4} s");
    let chance = crate::budget::chance();
    let allowed =
        least * (1.0 - percent / 100.0) - chance..=most * (1.0 + percent / 100.0) + chance;
    assert!(
        most > 0.0 && allowed.contains(&found),
        "{what}: lockd found {found} s, and the truth is {least} to {most} s"
    );
}
