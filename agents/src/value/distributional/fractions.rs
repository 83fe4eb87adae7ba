//! The fractions of probability at which a quantile function is read.

use burn::tensor::{Device, Tensor};
use serde::Deserialize;

use super::split_rows;
use crate::base::{Random, to_device};
use crate::nn::Array;

/// Added to each draw of `RandomWidths`, so that no width is near 0.
const LEAST_DRAW: f32 = 0.1;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum FractionKind {
    Fixed,
    Uniform,
    RandomWidths,
    RandomCuts,
    Learned,
}

/// Constants, [1, 1, N] if all rows share them and otherwise [G, R, N].
#[derive(Clone)]
pub struct Fractions<T = Tensor<3>> {
    /// In rising order.
    pub at: T,
    /// The probability that each stands for.
    pub widths: T,
    pub is_shared: bool,
}

/// The middles of `count` equal parts of [0, 1].
pub fn midpoints(count: usize) -> Vec<f32> {
    (0..count).map(|index| (index as f32 + 0.5) / count as f32).collect()
}

impl<T: Array> Fractions<T> {
    pub fn even(count: usize, constant: impl Fn(&[f32]) -> T) -> Self {
        Self { at: constant(&midpoints(count)), widths: constant(&vec![1.0 / count as f32; count]), is_shared: true }
    }

    pub fn of_widths(widths: T) -> Self {
        Self { at: widths.clone().cumsum(2) - widths.clone() * 0.5, widths, is_shared: false }
    }

    /// For each of a row's actions.
    pub fn repeated(&self, times: usize, count: usize) -> Self {
        let repeat = |part: &T| if self.is_shared { part.clone() } else { part.clone().repeat_rows(times, count) };
        Self { at: repeat(&self.at), widths: repeat(&self.widths), is_shared: self.is_shared }
    }
}

impl Fractions {
    /// `None` for the kinds that are not random.
    pub fn drawn(kind: FractionKind, [rows, count]: [usize; 2], random: &mut Random, device: &Device) -> Option<Self> {
        let mut fill = |shape: fn(&mut [f32])| {
            let mut draws: Vec<f32> = (0..rows * count).map(|_| random.uniform(0.0, 1.0) as f32).collect();
            draws.chunks_mut(count).for_each(shape);
            to_device(draws, [1, rows, count], device)
        };
        match kind {
            FractionKind::Fixed | FractionKind::Learned => None,
            FractionKind::RandomWidths => Some(Self::of_widths(fill(normalize))),
            FractionKind::RandomCuts => Some(Self::of_widths(fill(cut))),
            FractionKind::Uniform => {
                let at = fill(|draws| draws.sort_unstable_by(f32::total_cmp));
                Some(Self { widths: at.full_like(1.0 / count as f32), at, is_shared: false })
            }
        }
    }

    /// Cuts the rows into equal groups, one for each member.
    pub fn split(self, groups: usize) -> Self {
        Self { at: split_rows(self.at, groups), widths: split_rows(self.widths, groups), ..self }
    }
}

fn normalize(draws: &mut [f32]) {
    let total: f32 = draws.iter().map(|draw| draw + LEAST_DRAW).sum();
    draws.iter_mut().for_each(|draw| *draw = (*draw + LEAST_DRAW) / total);
}

/// All but the first draw cut [0, 1].
fn cut(draws: &mut [f32]) {
    draws[0] = 1.0;
    draws.sort_unstable_by(f32::total_cmp);
    (1..draws.len()).rev().for_each(|index| draws[index] -= draws[index - 1]);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::to_host;
    use crate::testing::{assert_close, device, random, tensor};

    #[test]
    fn draws_give_the_worked_widths_and_midpoints() {
        let mut scaled = [0.1, 0.4, 0.9, 0.2];
        let mut cuts = [0.7, 0.85, 0.1, 0.35];
        normalize(&mut scaled);
        cut(&mut cuts);
        for widths in [scaled, cuts] {
            let fractions = Fractions::of_widths(tensor::<3>([[widths]]));
            assert_close(fractions.widths, &[0.1, 0.25, 0.5, 0.15]);
            assert_close(fractions.at, &[0.05, 0.225, 0.6, 0.925]);
        }
    }

    #[test]
    fn every_random_kind_rises_differs_by_row_and_integrates_the_identity_to_a_half() {
        for kind in [FractionKind::Uniform, FractionKind::RandomWidths, FractionKind::RandomCuts] {
            let Fractions { at, widths, .. } = Fractions::drawn(kind, [2000, 8], &mut random(), &device()).unwrap();
            let rows = to_host(at.clone());
            assert!(rows.chunks(8).all(<[f32]>::is_sorted) && rows[..8] != rows[8..16]);
            assert_close(widths.clone().sum_dim(2), &[1.0; 2000]);
            assert!((to_host((at * widths).sum_dim(2).mean())[0] - 0.5).abs() < 0.01);
        }
    }
}
