//! Folded stacks: `service;lock (kind);outermost;...;innermost nanoseconds`.

use std::collections::BTreeMap;

use super::plain;
use super::profile::{Side, samples};
use crate::output::document::Document;

pub fn render(snapshot: &Document, side: Side) -> String {
    // Stacks that differ only in line numbers become one.
    let mut weights = BTreeMap::<String, u64>::new();
    for sample in samples(snapshot, side) {
        let lock = format!("{} ({})", sample.lock.lock, sample.lock.kind);
        let functions = sample.frames.iter().rev().map(|frame| &frame.function);
        let path = [&sample.lock.service, &lock].into_iter().chain(functions);
        let path: Vec<String> = path.map(|name| field(name)).collect();
        let weight = weights.entry(path.join(";")).or_default();
        *weight = weight.saturating_add(sample.nanoseconds);
    }
    (weights.iter())
        .map(|(path, weight)| format!("{path} {weight}\n"))
        .collect()
}

/// The format has no escapes. Its readers split at `;`, skip a line that starts with `#`, and take
/// a number after the last name's last space for a second weight.
fn field(name: &str) -> String {
    let name = plain::line(name).replace(';', ",");
    let mut name = name.trim().to_owned();
    if name.is_empty() || name.starts_with('#') {
        name.insert(0, '_');
    }
    match name.rsplit_once(' ') {
        Some((rest, last)) if last.chars().all(|c| c.is_ascii_digit() || c == '.') => {
            format!("{rest}_{last}")
        }
        _ => name,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::output::example;

    #[test]
    fn each_side_is_listed_from_the_root() {
        let snapshot = example::named("cart");
        assert_eq!(
            render(&snapshot, Side::Holders),
            "cart;cart (ticket);main;serve;cart 1500000000\n\
             cart;cart (ticket);main;serve;peek 500000000\n"
        );
        assert_eq!(
            render(&snapshot, Side::Waiters),
            "cart;cart (ticket);main;serve;push 2000000000\n"
        );
    }

    #[test]
    fn a_lock_without_stacks_keeps_its_weight_unless_it_is_unclassified() {
        let mut snapshot = example::named("cart");
        snapshot.locks[0].holder_stacks.clear();
        assert_eq!(
            render(&snapshot, Side::Holders),
            "cart;cart (ticket);[not sampled] 2000000000\n"
        );
        snapshot.locks[0].kind = crate::model::Kind::UNCLASSIFIED.label.into();
        assert_eq!(render(&snapshot, Side::Holders), "");
    }

    #[test]
    fn a_name_is_never_syntax() {
        assert_eq!(
            ["f<[u8; 4]>", "a\nb", "worker 7 ", "# x", " "].map(field),
            ["f<[u8, 4]>", "a\\nb", "worker_7", "_# x", "_"]
        );
    }
}
