//! Placing values along one side of a chart.

use crate::numbers;

pub struct Axis {
    low: f64,
    high: f64,
    /// The pixels at which `low` and `high` are drawn.
    pixels: [f64; 2],
    /// The difference in value from one tick to the next.
    step: f64,
}

impl Axis {
    /// An axis from the least value to the greatest, with at most about `ticks` ticks.
    pub fn spanning(values: impl Iterator<Item = f64>, pixels: [f64; 2], ticks: f64) -> Self {
        let ends = values.map(|value| [value; 2]).reduce(|a, b| [a[0].min(b[0]), a[1].max(b[1])]);
        let [low, high] = ends.unwrap_or([0.0, 1.0]);
        // Values that differ only by rounding are a flat line.
        let size = low.abs().max(high.abs());
        let margin = if high - low > 1e-5 * size + 1e-30 {
            0.0
        } else if size > 1e-30 {
            size / 10.0
        } else {
            1.0
        };
        let least_step = (high - low + 2.0 * margin) / ticks;
        let power = 10f64.powf(least_step.log10().floor());
        let step = [1.0, 2.0, 5.0].into_iter().find(|factor| factor * power >= least_step).unwrap_or(10.0) * power;
        Self { low: low - margin, high: high + margin, pixels, step }
    }

    /// Widens the axis, so that no line runs along the edge.
    pub fn padded(self) -> Self {
        let margin = (self.high - self.low) * 0.05;
        Self { low: self.low - margin, high: self.high + margin, ..self }
    }

    /// Where a value is drawn, to a tenth of a pixel.
    pub fn pixel(&self, value: f64) -> f64 {
        let fraction = (value - self.low) / (self.high - self.low);
        let [start, end] = self.pixels;
        ((start + fraction * (end - start)) * 10.0).round() / 10.0
    }

    /// Each tick's pixel and label.
    pub fn ticks(&self) -> impl Iterator<Item = (f64, String)> {
        let first = (self.low / self.step).ceil() as i64;
        let last = (self.high / self.step + 1e-9).floor() as i64;
        let values = (first..=last).map(|index| index as f64 * self.step);
        values.map(|value| (self.pixel(value), numbers::tick(value, self.step)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_values_get_a_few_distinct_ticks_and_a_place_on_the_axis() {
        let cases: [&[f64]; 7] =
            [&[], &[0.0], &[500.0; 2], &[-1600.0, -150.0], &[1.0, 1.0001], &[1e-300, 2e-300], &[-1e149, 1e149]];
        for values in cases {
            let axis = Axis::spanning(values.iter().copied(), [0.0, 100.0], 6.0).padded();
            let labels: Vec<_> = axis.ticks().map(|(_, label)| label).collect();
            assert!((2..=7).contains(&labels.len()) && labels.windows(2).all(|pair| pair[0] != pair[1]), "{labels:?}");
            assert!(values.iter().all(|&value| (0.0..=100.0).contains(&axis.pixel(value))), "{values:?}");
        }
    }
}
