//! Returns as probabilities on a fixed grid of atoms (C51).
//!
//! From "A Distributional Perspective on Reinforcement Learning" (Bellemare, Dabney and Munos).

use burn::tensor::{Device, IndexingUpdateOp, Tensor, activation};
use serde::Deserialize;

use crate::network::to_device;
use crate::transitions::Transitions;

#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Support {
    pub atoms: usize,
    pub low: f32,
    pub high: f32,
}

#[derive(Clone)]
pub struct Categorical {
    support: Support,
    spacing: f32,
    /// [1, 1, L].
    pub atoms: Tensor<3>,
}

impl Categorical {
    pub fn new(support: Support, device: &Device) -> Self {
        let spacing = (support.high - support.low) / (support.atoms - 1) as f32;
        let atoms = (0..support.atoms).map(|atom| support.low + spacing * atom as f32).collect();
        Self { support, spacing, atoms: to_device(atoms, [1, 1, support.atoms], device) }
    }

    /// [M, B, A] from probabilities [M, B, A, L].
    pub fn mean(&self, probabilities: Tensor<4>) -> Tensor<3> {
        let [members, rows, actions, atoms] = probabilities.dims();
        let means =
            probabilities.reshape([members * rows * actions, atoms]).matmul(self.atoms.clone().reshape([atoms, 1]));
        means.reshape([members, rows, actions])
    }

    /// Moves each atom of `next` [1, B, L] to r + discount * atom, and shares its probability
    /// between the two atoms on either side, the nearer getting more.
    pub fn project(&self, rows: &Transitions, next: Tensor<3>) -> Tensor<3> {
        let moved =
            rows.reward.clone().unsqueeze_dim(2) + rows.discount.clone().unsqueeze_dim::<3>(2) * self.atoms.clone();
        let last = (self.support.atoms - 1) as f32;
        let position = ((moved - self.support.low) / self.spacing).clamp(0.0, last);
        // The upper neighbour is always lower + 1, so an exact hit loses no mass.
        let lower = position.clone().int().clamp(0, self.support.atoms as i64 - 2);
        let upper_part = next.clone() * (position - lower.clone().float());
        next.zeros_like().scatter(2, lower.clone(), next - upper_part.clone(), IndexingUpdateOp::Add).scatter(
            2,
            lower + 1,
            upper_part,
            IndexingUpdateOp::Add,
        )
    }
}

/// [M, B] from `logits` [M, B, L] and target probabilities [1 or M, B, L].
pub fn cross_entropy(logits: Tensor<3>, target: Tensor<3>) -> Tensor<2> {
    (activation::log_softmax(logits, 2) * target.neg()).sum_dim(2).squeeze_dim(2)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, device, tensor, transitions};

    #[test]
    fn the_projection_matches_the_worked_numbers_and_keeps_exact_hits() {
        let categorical = Categorical::new(Support { atoms: 3, low: -1.0, high: 1.0 }, &device());
        let rows = transitions([0.5, 0.0, 0.0, -7.0], [0.9, 1.0, 0.0, 0.9]);
        let expected = [[0.08, 0.37, 0.55], [0.2, 0.5, 0.3], [0.0, 1.0, 0.0], [1.0, 0.0, 0.0]];
        assert_close(categorical.project(&rows, tensor([[[0.2, 0.5, 0.3]; 4]])), expected.as_flattened());
    }
}
