//! Where values fall on the vertical axis.

/// How the vertical axis is divided.
#[derive(Clone, Copy, Debug)]
pub enum Scale {
    /// Evenly, from zero.
    Linear,
    /// By powers of ten. Zero has no place on it, and is left out.
    Logarithmic,
}

impl Scale {
    /// The height of `value`.
    pub(super) fn place(self, value: f64) -> Option<f64> {
        let height = match self {
            Self::Linear => value,
            Self::Logarithmic => value.log10(),
        };
        height.is_finite().then_some(height)
    }

    /// The value at `height`, rid of rounding noise.
    pub(super) fn value(self, height: f64) -> f64 {
        let value = match self {
            Self::Linear => height,
            Self::Logarithmic => 10f64.powf(height),
        };
        (value * 1e12).round() / 1e12
    }

    /// Two or more heights of round values, which enclose `heights`.
    pub(super) fn ticks(self, heights: impl Iterator<Item = f64>) -> Vec<f64> {
        let span = heights.map(|height| (height, height));
        let span = span.reduce(|(low, high), (next, _)| (low.min(next), high.max(next)));
        let (low, high) = span.unwrap_or((0.0, 1.0));
        let (low, high, step) = match self {
            Self::Logarithmic => (low.floor(), high, 1.0),
            Self::Linear => {
                let high = if high > 0.0 { high } else { 1.0 };
                let decade = 10f64.powf(high.log10().floor());
                let mut steps = [0.2, 0.5, 1.0].into_iter().map(|step| step * decade);
                let step = steps.find(|step| high / step <= 6.0);
                (0.0, high, step.unwrap_or(2.0 * decade))
            }
        };
        let count = ((high - low) / step).ceil().max(1.0) as u32;
        (0..=count)
            .map(|tick| low + f64::from(tick) * step)
            .collect()
    }
}

#[test]
fn ticks_are_round_and_enclose_the_values() {
    for (scale, values, ticks) in [
        (
            Scale::Linear,
            &[0.3, 0.97][..],
            &[0.0, 0.2, 0.4, 0.6, 0.8, 1.0][..],
        ),
        (Scale::Linear, &[1400.0], &[0.0, 500.0, 1000.0, 1500.0]),
        (
            Scale::Logarithmic,
            &[0.0, 0.5, 20.0],
            &[0.1, 1.0, 10.0, 100.0],
        ),
        (Scale::Logarithmic, &[10.0], &[10.0, 100.0]),
        (Scale::Logarithmic, &[], &[1.0, 10.0]),
    ] {
        let heights = scale.ticks(values.iter().filter_map(|&value| scale.place(value)));
        let found: Vec<_> = heights.iter().map(|&height| scale.value(height)).collect();
        assert_eq!(found, ticks, "{values:?}");
    }
}
