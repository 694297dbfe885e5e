//! An axis with ticks exactly where they are asked for.

use std::ops::Range;

use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint, Ranged};
use plotters::coord::types::RangedCoordf64;

/// The ticks, in rising order. The axis reaches a little beyond them, to leave room for markers.
pub(super) struct Axis(pub Vec<f64>);

impl Ranged for Axis {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    fn range(&self) -> Range<f64> {
        let [low, high] = [self.0.first(), self.0.last()].map(|end| *end.unwrap_or(&0.0));
        let room = if high > low { (high - low) / 40.0 } else { 1.0 };
        low - room..high + room
    }

    fn map(&self, value: &f64, pixels: (i32, i32)) -> i32 {
        RangedCoordf64::from(self.range()).map(value, pixels)
    }

    fn key_points<Hint: KeyPointHint>(&self, _: Hint) -> Vec<f64> {
        self.0.clone()
    }
}
