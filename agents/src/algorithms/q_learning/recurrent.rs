//! What Q-learning does differently on sequences, and R2D2's rescaling of values.
//!
//! From ["Recurrent Experience Replay in Distributed Reinforcement
//! Learning"](https://openreview.net/forum?id=r1lyTjAqYX) (Kapturowski, Ostrovski, Quan, Munos and Dabney). The online
//! and the target network each unroll a sequence from the actor's stored state, and its burn-in has no loss
//! (`data/sequences.rs`). With δ for the TD errors of a sequence's other steps:
//!
//! ```text
//! TD target   y    = f(r + γ f⁻¹(max_a' Q̄(s', a')))
//! rescaling   f(x) = sign(x) (sqrt(|x| + 1) - 1) + ε x
//! priority    p    = η max |δ| + (1 - η) mean |δ|
//! ```

use burn::tensor::Tensor;

use crate::base::{indices_to_device, to_device};
use crate::data::Transitions;

const EPSILON: f32 = 1e-3;
const ETA: f32 = 0.9;

/// f, in a form that does not cancel in f32.
pub fn rescale<const D: usize>(value: Tensor<D>) -> Tensor<D> {
    value.clone() / ((value.clone().abs() + 1.0).sqrt() + 1.0) + value * EPSILON
}

/// f⁻¹, in a form that does not cancel in f32 either.
pub fn unrescale<const D: usize>(rescaled: Tensor<D>) -> Tensor<D> {
    let slope = 1.0 + 2.0 * EPSILON;
    // With u = sqrt(|x| + 1) - 1, |f(x)| = ε u² + (1 + 2 ε) u and |x| = u (u + 2).
    let signed_u = rescaled.clone() * 2.0 / ((rescaled.abs() * (4.0 * EPSILON) + slope * slope).sqrt() + slope);
    signed_u.clone() * (signed_u.abs() + 2.0)
}

/// The batch with weights [G, B] under which member k learns only from the k-th of equal `groups` of its sequences.
/// The groups differ in their steps, so they cannot be stacked as those of single transitions are.
pub fn with_own_weights(batch: &Transitions, lengths: &[usize], groups: usize) -> Transitions {
    let batch_size = batch.batch_size();
    let mut shares = vec![0.0; groups * batch_size];
    let mut start = 0;
    for (group, lengths) in lengths.chunks(lengths.len() / groups).enumerate() {
        let steps: usize = lengths.iter().sum();
        shares[group * batch_size + start..][..steps].fill(batch_size as f32 / steps as f32);
        start += steps;
    }
    let shares = to_device(shares, [groups, batch_size], &batch.reward.device());
    let weight = batch.weight.clone().map_or(shares.clone(), |weight| shares * weight);
    Transitions { weight: Some(weight), ..batch.clone() }
}

/// A priority for each sequence, from the `sizes` [G, B] of the errors. Group k's sequences take theirs from row k.
pub fn sequence_priorities(sizes: Tensor<2>, lengths: &[usize]) -> Tensor<1> {
    let [groups, batch_size] = sizes.dims();
    let device = sizes.device();
    let longest = lengths.iter().copied().max().unwrap_or(1);
    let padding = (groups * batch_size) as i64;
    let mut places = Vec::with_capacity(lengths.len() * longest);
    let mut start = 0;
    for (index, &length) in lengths.iter().enumerate() {
        let first = index / (lengths.len() / groups) * batch_size + start;
        places.extend((0..longest).map(|time| if time < length { (first + time) as i64 } else { padding }));
        start += length;
    }
    let with_zero = Tensor::cat(vec![sizes.flatten::<1>(0, 1), Tensor::zeros([1], &device)], 0);
    let padded = with_zero.select(0, indices_to_device(places, [lengths.len() * longest], &device));
    let padded = padded.reshape([lengths.len(), longest]);
    let lengths = to_device(lengths.iter().map(|&length| length as f32).collect(), [lengths.len(), 1], &device);
    (padded.clone().max_dim(1) * ETA + padded.sum_dim(1) / lengths * (1.0 - ETA)).flatten(0, 1)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, blank_batch, tensor};

    #[test]
    fn the_rescaling_matches_the_worked_numbers_and_can_be_undone() {
        assert_close(rescale(tensor::<1>([3.0, -8.0, 99.0])), &[1.003, -2.008, 9.099]);
        assert_close(unrescale(tensor::<1>([2.0])), &[7.952349]);
        let values = [-3e5, -0.5, 0.0, 1e-3, 40.0];
        assert_close(unrescale(rescale(tensor::<1>(values))), &values);
    }

    #[test]
    fn a_priority_counts_no_padding_and_each_member_has_its_own_sequences() {
        let sizes = tensor([[0.1, 0.5, 2.0, 0.2, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0]]);
        assert_close(sequence_priorities(sizes, &[4, 8]), &[1.87, 1.0]);
        assert_close(sequence_priorities(tensor([[1.0, 9.0, 9.0], [9.0, 2.0, 4.0]]), &[1, 2]), &[1.0, 3.9]);
        let weight = with_own_weights(&blank_batch([0.0; 3], [0.0; 3]), &[1, 2], 2).weight.unwrap();
        assert_close(weight, &[3.0, 0.0, 0.0, 0.0, 1.5, 1.5]);
    }
}
