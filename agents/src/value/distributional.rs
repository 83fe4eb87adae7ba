//! Distributions of the return, as atoms with weights. Every critic head gives one, so that any
//! loss, risk measure and ensemble rule can take it. A plain value is a single atom.

mod categorical;
mod cramer;
mod fractions;
mod gaussian;
mod head;
mod implicit;
mod loss;
pub(crate) mod normal;
mod proposal;
mod quantile_loss;
mod risk;
mod settings;
mod spline;

use burn::tensor::{Int, Tensor};

use crate::data::Transitions;
use crate::nn::{Array, Function};
pub use categorical::Support;
pub use fractions::{Fractions, midpoints};
pub use head::{Head, Predicted};
pub use loss::DistributionalLoss;
pub use quantile_loss::quantile_loss;
pub use risk::Risk;
pub use settings::{HeadKind, HeadSettings, Quantiles};

/// Both parts broadcast to [M, R, N]. Atoms are in the order of their fractions.
#[derive(Clone)]
pub struct ReturnDistribution<T = Tensor<3>> {
    pub values: T,
    /// Each row's sum to 1.
    pub weights: T,
    /// N.
    pub count: usize,
    /// Members share the values and differ in the weights. Otherwise it is the other way round.
    pub is_on_grid: bool,
}

impl<T: Array> ReturnDistribution<T> {
    /// [M, R, 1].
    pub fn mean(&self) -> T {
        if self.count == 1 { self.values.clone() } else { self.values.clone().dot(self.weights.clone()) }
    }

    /// The root of the mean square of `part` of each atom's distance above the mean, [M, R, 1].
    pub fn deviation(&self, part: impl FnOnce(T) -> T) -> T {
        let distance = part(self.values.clone() - self.mean());
        // The root's slope at 0 is infinite.
        ((distance.clone() * distance).dot(self.weights.clone()) + 1e-8).elementwise(Function::Sqrt)
    }

    /// Changes the part in which members differ.
    pub fn map_members(self, change: impl FnOnce(T) -> T) -> Self {
        match self.is_on_grid {
            true => Self { weights: change(self.weights), ..self },
            false => Self { values: change(self.values), ..self },
        }
    }
}

impl ReturnDistribution {
    /// Atoms of equal weight.
    pub fn even(values: Tensor<3>) -> Self {
        let count = values.dims()[2];
        Self { weights: values.constant(&vec![1.0 / count as f32; count]), values, count, is_on_grid: false }
    }

    /// r + discount * (each atom + `bonus` [1, B]).
    pub fn bellman_backup(self, batch: &Transitions, bonus: Option<Tensor<2>>) -> Self {
        let column = |per_row: &Tensor<2>| per_row.clone().unsqueeze_dim::<3>(2);
        let values = bonus.iter().map(column).fold(self.values, Tensor::add);
        Self { values: column(&batch.reward) + column(&batch.discount) * values, ..self }
    }

    /// Combines members by a rule from [M, any] to [1, any] that works on each fraction's quantiles.
    ///
    /// A lower quantile is a higher distribution function, so on a grid the rule takes minus those.
    pub fn by_fraction(self, rule: impl FnOnce(Tensor<2>) -> Tensor<2>) -> Self {
        let count = self.count;
        let is_on_grid = self.is_on_grid;
        let reduce = |all: Tensor<3>| rule(all.flatten(1, 2)).reshape([1, -1, count as i32]);
        self.map_members(|all| match is_on_grid {
            true => differences(reduce(all.cumsum(2).neg()).neg().narrow(2, 0, count - 1), count),
            false => reduce(all),
        })
    }

    /// Cuts the rows into equal groups, one for each member.
    pub fn split(self, groups: usize) -> Self {
        self.map_rows(|part| split_rows(part, groups))
    }

    pub fn select_rows(self, rows: Tensor<1, Int>) -> Self {
        self.map_rows(|part| if part.dims()[1] > 1 { part.select(1, rows.clone()) } else { part })
    }

    pub fn inner(self) -> Self {
        self.map_rows(Tensor::inner)
    }

    fn map_rows(self, change: impl Fn(Tensor<3>) -> Tensor<3>) -> Self {
        Self { values: change(self.values), weights: change(self.weights), ..self }
    }
}

/// What all rows share stays as it is.
fn split_rows(part: Tensor<3>, groups: usize) -> Tensor<3> {
    match part.dims() {
        [1, rows, count] if rows > 1 && groups > 1 => part.reshape([groups, rows / groups, count]),
        _ => part,
    }
}

/// The `count` widths into which `count - 1` rising `cuts` divide [0, 1].
fn differences<T: Array>(cuts: T, count: usize) -> T {
    let end = |at: f32| cuts.constant(&[at]).broadcast_like(&cuts);
    let edges = T::cat(vec![end(0.0), cuts.clone(), end(1.0)], 2);
    edges.clone().narrow(2, 1, count) - edges.narrow(2, 0, count)
}

#[cfg(test)]
pub(crate) mod testing {
    use super::*;
    use crate::testing::tensor;

    /// One row for each member.
    pub fn atoms<const M: usize, const N: usize>(values: [[f32; N]; M], weights: [f32; N]) -> ReturnDistribution {
        ReturnDistribution {
            values: tensor(values.map(|row| [row])),
            weights: tensor([[weights]]),
            count: N,
            is_on_grid: false,
        }
    }

    pub fn even<const N: usize>(values: [f32; N]) -> ReturnDistribution {
        atoms([values], [1.0 / N as f32; N])
    }

    pub fn on_grid<const M: usize, const N: usize>(grid: [f32; N], weights: [[f32; N]; M]) -> ReturnDistribution {
        ReturnDistribution {
            values: tensor([[grid]]),
            weights: tensor(weights.map(|row| [row])),
            count: N,
            is_on_grid: true,
        }
    }
}
