//! A snapshot in Prometheus's text format.
//!
//! The page takes 4.6 kB for each lock. It is made piece by piece, as the client reads it, so that
//! no scrape needs memory for the whole.

mod families;
mod histogram;
mod sample;

use std::slice;
use std::sync::Arc;

use axum::body::Bytes;
use families::{Family, Histograms};
use prometheus::proto::MetricFamily;
use prometheus::{Result, TextEncoder};

use crate::output::document::Document;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Few enough for a piece of a histogram to stay in the CPU's cache.
const LOCKS_PER_PIECE: usize = 32;

pub fn render(snapshot: Arc<Document>) -> impl Iterator<Item = Result<Bytes>> {
    let of_locks = pieces(&families::OF_LOCKS, snapshot.clone(), |all| &all.locks);
    let all = snapshot.clone();
    let histograms = families::HISTOGRAMS.iter();
    let histograms = histograms.flat_map(move |family| histogram_pieces(family, all.clone()));
    let of_health = pieces(&families::OF_HEALTH, snapshot, |all| {
        slice::from_ref(&all.health)
    });
    of_locks.chain(histograms.map(Ok)).chain(of_health)
}

fn histogram_pieces(
    Histograms { name, help, values }: &'static Histograms,
    snapshot: Arc<Document>,
) -> impl Iterator<Item = Bytes> {
    let has_samples = snapshot.locks.iter().any(|lock| values(lock).is_some());
    let heading = has_samples.then(|| format!("# HELP {name} {help}\n# TYPE {name} histogram\n"));
    let mut length = 0;
    let firsts = (0..snapshot.locks.len()).step_by(LOCKS_PER_PIECE);
    let pieces = firsts.map(move |first| {
        let mut text = String::with_capacity(length + length / 8);
        for lock in snapshot.locks[first..].iter().take(LOCKS_PER_PIECE) {
            if let Some(values) = values(lock) {
                histogram::write(&mut text, name, &families::labels(lock), values);
            }
        }
        length = text.len();
        text
    });
    heading.into_iter().chain(pieces).map(Bytes::from)
}

fn pieces<T>(
    families: &'static [Family<T>],
    snapshot: Arc<Document>,
    subjects: fn(&Document) -> &[T],
) -> impl Iterator<Item = Result<Bytes>> {
    families.iter().flat_map(move |family| {
        let snapshot = snapshot.clone();
        let batches = (0..subjects(&snapshot).len()).step_by(LOCKS_PER_PIECE);
        let batches = batches.filter_map(move |first| {
            batch(
                family,
                subjects(&snapshot)[first..].iter().take(LOCKS_PER_PIECE),
            )
        });
        let mut length = 0;
        batches.enumerate().map(move |(index, batch)| {
            let mut text = String::with_capacity(length + length / 8);
            TextEncoder.encode_utf8(&[batch], &mut text)?;
            length = text.len();
            let heading = if index == 0 { 0 } else { heading_of(&text) };
            Ok(Bytes::from(text).slice(heading..))
        })
    })
}

/// `None` if it would have no sample.
fn batch<'a, T: 'a>(
    family: &Family<T>,
    subjects: impl Iterator<Item = &'a T>,
) -> Option<MetricFamily> {
    let mut batch = MetricFamily::default();
    batch.set_name(family.name.into());
    batch.set_help(family.help.into());
    batch.set_field_type(family.kind);
    batch.set_metric(subjects.flat_map(family.samples).collect());
    (!batch.get_metric().is_empty()).then_some(batch)
}

/// The encoder starts every batch with `# HELP` and `# TYPE`, and a family may have them only once.
fn heading_of(text: &str) -> usize {
    let lines = text.split_inclusive('\n');
    lines
        .take_while(|line| line.starts_with('#'))
        .map(str::len)
        .sum()
}

/// The whole page.
#[cfg(test)]
pub fn page(snapshot: Document) -> String {
    let pieces = render(snapshot.into()).flat_map(Result::unwrap);
    String::from_utf8(pieces.collect()).unwrap()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::output::document::{Health, Lock};

    #[test]
    fn a_family_of_many_pieces_has_every_sample_under_one_heading() {
        // No lock of the first piece has this figure.
        let lock = |index: usize| Lock {
            lock: index.to_string(),
            timeouts: (index > LOCKS_PER_PIECE).then_some(index as u64),
            ..Lock::default()
        };
        let count = 3 * LOCKS_PER_PIECE + 1;
        let page = page(Document::new(
            (0..count).map(lock).collect(),
            Health::default(),
        ));

        let mut expected = String::from(
            "# HELP lockd_timeouts_total Waits given up.\n# TYPE lockd_timeouts_total counter\n",
        );
        for index in LOCKS_PER_PIECE + 1..count {
            expected += &format!(
                "lockd_timeouts_total{{service=\"\",lock=\"{index}\",kind=\"\"}} {index}\n"
            );
        }
        assert!(page.contains(&expected), "{page}");
        assert_eq!(page.matches("# TYPE lockd_timeouts_total").count(), 1);
        assert!(!page.contains("lockd_acquisitions_total"));
    }
}
