//! Distributions of the return, as atoms with weights. Every critic head gives one, so that any
//! loss, risk measure and ensemble rule can take it. A plain value is a single atom.
//!
//! `head` turns a network's outputs into a distribution, `loss` compares that with its target, and `risk` reduces it
//! to a number. A fraction τ is a probability at which a quantile is read.
//!
//! Shapes here use N for atoms, P for a network's outputs for one distribution, and G for groups of the batch. R is
//! for rows: one for each transition, or for each action of each observation.

pub(crate) mod categorical;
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

use crate::base::constant_indices;
use crate::data::Transitions;
use crate::nn::{Array, Function};
pub use categorical::Support;
pub use fractions::{Fractions, midpoints};
pub use head::{Head, Predicted};
pub use loss::DistributionalLoss;
pub use quantile_loss::quantile_loss;
pub use risk::Risk;
pub use settings::{HeadKind, HeadSettings, Quantiles};

/// A distribution for each member and row. The values and the weights both broadcast to [M, R, N], and atoms are in
/// the order of their fractions.
#[derive(Clone)]
pub struct ReturnDistribution<T = Tensor<3>> {
    pub values: T,
    /// The atoms' probabilities, which sum to 1 in each row.
    pub weights: T,
    /// N, the number of atoms.
    pub count: usize,
    /// Whether members share the values and differ in the weights. Otherwise it is the other way round.
    pub is_on_grid: bool,
}

impl<T: Array> ReturnDistribution<T> {
    /// The expected return, [M, R, 1].
    pub fn mean(&self) -> T {
        if self.count == 1 { self.values.clone() } else { self.values.clone().dot(self.weights.clone()) }
    }

    /// sqrt(E[part(Z - E[Z])²]), [M, R, 1]. With the identity as `part`, this is the standard deviation.
    pub fn deviation(&self, part: impl FnOnce(T) -> T) -> T {
        let distance = part(self.values.clone() - self.mean());
        // The small constant is there because the root's derivative at 0 is infinite.
        ((distance.clone() * distance).dot(self.weights.clone()) + 1e-8).elementwise(Function::Sqrt)
    }

    /// Changes the part in which members differ: the weights on a grid, and otherwise the values.
    pub fn map_members(self, change: impl FnOnce(T) -> T) -> Self {
        if self.is_on_grid {
            Self { weights: change(self.weights), ..self }
        } else {
            Self { values: change(self.values), ..self }
        }
    }
}

impl ReturnDistribution {
    /// A distribution whose atoms have equal weights.
    pub fn even(values: Tensor<3>) -> Self {
        let count = values.dims()[2];
        Self { weights: values.constant(&vec![1.0 / count as f32; count]), values, count, is_on_grid: false }
    }

    /// Moves each atom z to r + γ (z + bonus). `bonus` is [1, B].
    pub fn bellman_backup(self, batch: &Transitions, bonus: Option<Tensor<2>>) -> Self {
        let column = |per_row: &Tensor<2>| per_row.clone().unsqueeze_dim::<3>(2);
        let mut values = self.values;
        if let Some(bonus) = &bonus {
            values = values + column(bonus);
        }
        Self { values: column(&batch.reward) + column(&batch.discount) * values, ..self }
    }

    /// Combines members by a rule from [M, any] to [1, any] that works on each fraction's quantiles.
    ///
    /// A lower quantile means a higher cumulative distribution function (CDF), so on a grid the rule is given -CDF.
    pub fn by_fraction(self, rule: impl FnOnce(Tensor<2>) -> Tensor<2>) -> Self {
        let count = self.count;
        let reduce = |members: Tensor<3>| rule(members.flatten(1, 2)).reshape([1, -1, count as i32]);
        if self.is_on_grid {
            let cdf = reduce(self.weights.cumsum(2).neg()).neg();
            Self { weights: widths_between(cdf.narrow(2, 0, count - 1), count), ..self }
        } else {
            Self { values: reduce(self.values), ..self }
        }
    }

    /// For each row, the whole distribution of the member whose mean is the lowest.
    pub fn lowest_mean(self) -> Self {
        let lowest_member = self.mean().argmin(0);
        self.map_members(|members| {
            let [count, rows, atoms] = members.dims();
            let offsets = constant_indices((0..rows as i64).collect(), &members.device());
            let chosen_rows = lowest_member.reshape([rows]) * rows as i64 + offsets;
            members.reshape([count * rows, atoms]).select(0, chosen_rows).unsqueeze()
        })
    }

    /// Cuts the rows into equal groups, one for each member.
    pub fn split(self, groups: usize) -> Self {
        self.map_rows(|part| split_rows(part, groups))
    }

    pub fn select_rows(self, rows: Tensor<1, Int>) -> Self {
        self.map_rows(|part| if part.dims()[1] > 1 { part.select(1, rows.clone()) } else { part })
    }

    /// The mean of each `count` consecutive rows. Probabilities or quantiles are averaged.
    pub fn mean_of_each(self, count: usize) -> Self {
        self.map_rows(|part| match part.dims() {
            [members, rows, atoms] if rows > 1 && count > 1 => {
                part.reshape([members, rows / count, count, atoms]).mean_dim(2).squeeze_dim(2)
            }
            _ => part,
        })
    }

    /// Repeats each row so many `times` in succession.
    pub fn repeated(self, times: usize) -> Self {
        self.map_rows(|part| match part.dims() {
            [_, rows, atoms] if rows > 1 && times > 1 => part.repeat_rows(times, atoms),
            _ => part,
        })
    }

    /// The same distribution as a constant.
    pub fn inner(self) -> Self {
        self.map_rows(Tensor::inner)
    }

    fn map_rows(self, change: impl Fn(Tensor<3>) -> Tensor<3>) -> Self {
        Self { values: change(self.values), weights: change(self.weights), ..self }
    }
}

/// Reshapes [1, R, N] to [G, R / G, N]. A part that all rows share stays as it is.
fn split_rows(part: Tensor<3>, groups: usize) -> Tensor<3> {
    match part.dims() {
        [1, rows, count] if rows > 1 && groups > 1 => part.reshape([groups, rows / groups, count]),
        _ => part,
    }
}

/// The `count` widths into which `count - 1` rising `cuts` divide [0, 1].
fn widths_between<T: Array>(cuts: T, count: usize) -> T {
    let end = |at: f32| cuts.constant(&[at]).broadcast_like(&cuts);
    let edges = T::cat(vec![end(0.0), cuts.clone(), end(1.0)], 2);
    edges.clone().narrow(2, 1, count) - edges.narrow(2, 0, count)
}

#[cfg(test)]
pub(crate) mod testing {
    use super::*;
    use crate::testing::tensor;

    /// A distribution with one row for each member.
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
