//! A profile in pprof's format.

mod messages;

use std::collections::HashMap;
use std::hash::Hash;
use std::io::Write;
use std::time::UNIX_EPOCH;

use anyhow::Result;
use flate2::Compression;
use flate2::write::GzEncoder;
use messages::{Function, Label, Line, Location, Mapping, Profile, Sample, ValueType};
use prost::Message;

use super::plain;
use super::profile::{self, Side};
use crate::output::document::{Document, Frame};

/// With one value, `delay`.
pub fn render(snapshot: &Document, side: Side) -> Result<Vec<u8>> {
    encode(snapshot, side, false)
}

/// With `contentions` and `delay`, as Go's mutex profile has, and dated to end now. Continuous
/// profilers know it by those.
pub fn render_window(snapshot: &Document, side: Side) -> Result<Vec<u8>> {
    encode(snapshot, side, true)
}

fn encode(snapshot: &Document, side: Side, is_window: bool) -> Result<Vec<u8>> {
    let mut tables = Tables::default();
    tables.string("");
    let mut types = Vec::from([("contentions", "count"), ("delay", "nanoseconds")]);
    types.drain(..usize::from(!is_window));
    let sample_types = Vec::from_iter(types.into_iter().map(|(name, unit)| ValueType {
        name: tables.string(name),
        unit: tables.string(unit),
    }));
    let (now, duration_nanos) = (
        UNIX_EPOCH.elapsed().unwrap_or_default(),
        (snapshot.uptime_seconds * 1e9) as i64,
    );
    let profile = Profile {
        period_type: Some(sample_types[0]),
        sample_types,
        samples: profile::samples(snapshot, side)
            .map(|sample| tables.sample(&sample, is_window))
            .collect(),
        time_nanos: (now.as_nanos() as i64 - duration_nanos) * i64::from(is_window),
        duration_nanos,
        period: 1,
        comments: vec![tables.string(side.title())],
        ..tables.profile
    };
    let mut gzip = GzEncoder::new(Vec::new(), Compression::default());
    gzip.write_all(&profile.encode_to_vec())?;
    Ok(gzip.finish()?)
}

/// The profile's tables, and the id of everything that is in them.
#[derive(Default)]
struct Tables<'a> {
    profile: Profile,
    strings: HashMap<&'a str, u64>,
    mappings: HashMap<i64, u64>,
    functions: HashMap<(i64, i64), u64>,
    locations: HashMap<&'a [Frame], u64>,
}

impl<'a> Tables<'a> {
    fn sample(&mut self, sample: &profile::Sample<'a>, has_count: bool) -> Sample {
        let lock = sample.lock;
        // A stack's share of the waits is taken to be its share of the waiting.
        let count = lock.contentions as f64
            * (sample.nanoseconds as f64 / 1e9 / lock.seconds_lost()).min(1.0);
        let delay = sample.nanoseconds.try_into().unwrap_or(i64::MAX);
        let labels = [
            ("service", &lock.service),
            ("lock", &lock.lock),
            ("kind", &lock.kind),
        ];
        Sample {
            location_ids: (sample.frames.split_inclusive(|frame| !frame.inlined))
                .map(|frames| self.location(frames))
                .collect(),
            values: has_count
                .then_some(count.round() as i64)
                .into_iter()
                .chain([delay])
                .collect(),
            labels: Vec::from(labels.map(|(key, value)| Label {
                key: self.string(key),
                value: self.string(value),
            })),
        }
    }

    /// `frames` are a function and what was inlined into it, so there is at least one.
    fn location(&mut self, frames: &'a [Frame]) -> u64 {
        let mapping_id = self.mapping(&frames[0].module);
        let lines = frames.iter().map(|frame| self.line(frame)).collect();
        let table = &mut self.profile.locations;
        intern(&mut self.locations, table, frames, |id| Location {
            id,
            mapping_id,
            lines,
        })
    }

    fn line(&mut self, frame: &'a Frame) -> Line {
        let name = self.string(&frame.function);
        let file = self.string(frame.file.as_deref().unwrap_or_default());
        let (ids, table) = (&mut self.functions, &mut self.profile.functions);
        Line {
            function_id: intern(ids, table, (name, file), |id| Function { id, name, file }),
            line: frame.line.unwrap_or(0).into(),
        }
    }

    fn mapping(&mut self, module: &'a str) -> u64 {
        let file = self.string(module);
        let table = &mut self.profile.mappings;
        intern(&mut self.mappings, table, file, |id| Mapping {
            id,
            file,
            has_functions: true,
            has_filenames: true,
            has_line_numbers: true,
            has_inline_frames: true,
        })
    }

    /// Strings alone are numbered from zero.
    fn string(&mut self, text: &'a str) -> i64 {
        let table = &mut self.profile.strings;
        intern(&mut self.strings, table, text, |_| plain::line(text)) as i64 - 1
    }
}

/// The id of `key`'s entry in `table`, counted from one. The entry is made if it is new.
fn intern<K: Eq + Hash, T>(
    ids: &mut HashMap<K, u64>,
    table: &mut Vec<T>,
    key: K,
    make: impl FnOnce(u64) -> T,
) -> u64 {
    *ids.entry(key).or_insert_with(|| {
        let id = table.len() as u64 + 1;
        table.push(make(id));
        id
    })
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;
    use crate::output::example;

    #[test]
    fn an_inlined_frame_shares_its_callers_location_and_names_are_inert() {
        let gzip = render(&example::named(example::HOSTILE), Side::Holders).unwrap();
        let mut bytes = Vec::new();
        let mut reader = flate2::read::GzDecoder::new(&gzip[..]);
        reader.read_to_end(&mut bytes).unwrap();
        let profile = Profile::decode(&bytes[..]).unwrap();
        let depths = |sample: &Sample| -> Vec<usize> {
            (sample.location_ids.iter())
                .map(|&id| profile.locations[id as usize - 1].lines.len())
                .collect()
        };
        assert_eq!(depths(&profile.samples[0]), [2, 1]);
        assert_eq!(depths(&profile.samples[1]), [1, 1, 1]);
        assert_eq!(profile.functions.len(), 4);
        example::assert_inert(&profile.strings.concat());
    }
}
