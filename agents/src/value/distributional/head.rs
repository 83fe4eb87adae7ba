//! What a critic's outputs mean.
//!
//! Plain quantiles are from "Distributional Reinforcement Learning with Quantile Regression" (Dabney, Rowland,
//! Bellemare and Munos), and the non-crossing ones from "Non-crossing Quantile Regression for Distributional
//! Reinforcement Learning" (Zhou, Wang and Feng).

use burn::tensor::{Device, Tensor};

use super::fractions::FractionKind;
use super::implicit::Embedding;
use super::proposal::Proposal;
use super::{Fractions, HeadKind, HeadSettings, ReturnDistribution, gaussian, proposal, spline, split_rows};
use crate::base::{Random, to_device};
use crate::data::AgentSpec;
use crate::nn::{Architecture, Array, Function, GraphInputs, Inputs, network_of, with_gradient_of};
use crate::onnx::Value;

#[derive(Clone)]
pub struct Head {
    pub settings: HeadSettings,
    embedding: Option<Embedding>,
    proposal: Option<Proposal>,
    even: Fractions,
    /// For the Gaussian head.
    scores: Vec<f32>,
}

network_of!(Head: embedding, proposal);

/// All that a loss may need of one prediction.
pub struct Predicted {
    pub outputs: Tensor<3>,
    pub fractions: Fractions,
    pub returns: ReturnDistribution,
}

impl Head {
    /// The widths of the layers before an implicit head's fractions come in, the input's first: all hidden
    /// layers but the last, or one like the last if that would leave no layer at all.
    pub fn trunk_widths(spec: &AgentSpec, actions: usize) -> Vec<usize> {
        let hidden = &spec.settings.hidden;
        let is_bare = actions > 0 || spec.observations.images().next().is_none();
        [&[spec.observations.features() + actions], &hidden[..(hidden.len() - 1).max(usize::from(is_bare))]].concat()
    }

    /// `trunk` describes those layers. `actions` is the width of any action input.
    pub fn new(
        name: &str,
        spec: &AgentSpec,
        settings: HeadSettings,
        trunk: &Architecture,
        members: usize,
        actions: usize,
        random: &mut Random,
    ) -> Self {
        let kind = settings.kind;
        let own = settings.quantiles;
        let is_learned = settings.is_continuous() && own.fractions == FractionKind::Learned;
        Self {
            settings,
            embedding: (kind == HeadKind::Implicit).then(|| Embedding::new(name, spec, (trunk, members), own, random)),
            proposal: is_learned.then(|| Proposal::new(name, spec, actions, own, random)),
            even: Fractions::even(settings.atoms(), |row| to_device(row.to_vec(), [1, 1, row.len()], &spec.device)),
            scores: if kind == HeadKind::Gaussian { gaussian::scores(own.count) } else { Vec::new() },
        }
    }

    /// Without a stream, evenly spaced ones take the place of random ones.
    pub fn fractions(&self, observation: &Inputs, action: Option<Tensor<3>>, random: Option<&mut Random>) -> Fractions {
        if let Some(proposal) = &self.proposal {
            return Fractions::of_widths(proposal.widths(observation, action).inner());
        }
        let (own, device): (_, Device) = (self.settings.quantiles, self.even.at.device());
        let draw = |random| Fractions::drawn(own.fractions, [observation.batch_size(), own.count], random, &device);
        random.filter(|_| self.settings.is_continuous()).and_then(draw).unwrap_or_else(|| self.even.clone())
    }

    pub fn export_fractions<'g>(&self, observation: &GraphInputs<'g>) -> Fractions<Value<'g>> {
        match &self.proposal {
            Some(proposal) => proposal.export(observation),
            None => Fractions::even(self.settings.atoms(), |row| observation.graph.floats(row, &[1, 1, row.len()])),
        }
    }

    /// Outputs [M, B, K, P] for K distributions. `rest` is the layers after the trunk, from [M, R, H] to [M, R, K, P].
    pub fn outputs(
        &self,
        features: Tensor<3>,
        fractions: &Fractions,
        rest: impl FnOnce(Tensor<3>) -> Tensor<4>,
    ) -> Tensor<4> {
        let Some(embedding) = &self.embedding else { return rest(features) };
        let rows = features.dims()[1];
        let outputs = rest(embedding.merge(features, fractions.at.clone()));
        let [members, _, distributions, _] = outputs.dims();
        outputs.reshape([members, rows, self.settings.atoms(), distributions]).swap_dims(2, 3)
    }

    pub fn export_outputs<'g>(
        &self,
        features: Value<'g>,
        fractions: &Fractions<Value<'g>>,
        distributions: usize,
        rest: impl FnOnce(Value<'g>) -> Value<'g>,
    ) -> Value<'g> {
        let (Some(embedding), count) = (&self.embedding, self.settings.atoms()) else { return rest(features) };
        let outputs = rest(embedding.export(features, fractions.at, count));
        outputs.reshape(&[0, -1, count as i64, distributions as i64]).permute(&[0, 1, 3, 2])
    }

    /// From one distribution's `outputs` [M, R, P].
    pub fn returns<T: Array>(&self, outputs: T, fractions: &Fractions<T>) -> ReturnDistribution<T> {
        let settings = &self.settings;
        let count = self.settings.atoms();
        let values = match settings.kind {
            HeadKind::Categorical => return settings.support.returns(outputs),
            _ if settings.needs_sorting() => outputs.sorted(count),
            HeadKind::Scalar | HeadKind::Quantiles | HeadKind::Implicit => outputs,
            HeadKind::NonCrossing => non_crossing(outputs, count, Function::Relu),
            HeadKind::NonCrossingSoftplus => non_crossing(outputs, count, Function::Softplus),
            HeadKind::Spline => {
                spline::quantiles(outputs, settings.quantiles.bins, fractions.at.clone(), spline::FLOOR)
            }
            HeadKind::Gaussian => gaussian::quantiles(outputs, &self.scores),
        };
        ReturnDistribution { values, weights: fractions.widths.clone(), count, is_on_grid: false }
    }

    pub fn predicted(&self, outputs: Tensor<3>, fractions: Fractions) -> Predicted {
        Predicted { returns: self.returns(outputs.clone(), &fractions), outputs, fractions }
    }

    /// A term of value 0 whose gradient trains the learned fractions, if there are any. `quantiles_at` gives
    /// the same prediction at other fractions.
    pub fn proposal_loss(
        &self,
        observation: &Inputs,
        action: Option<Tensor<3>>,
        Predicted { fractions, returns, .. }: &Predicted,
        quantiles_at: impl FnOnce(&Fractions) -> ReturnDistribution,
    ) -> Option<Tensor<1>> {
        let ends = self.proposal.as_ref()?.widths(observation, action).cumsum(2);
        let ends = split_rows(ends, fractions.at.dims()[0]);
        let at_ends = quantiles_at(&Fractions { at: ends.clone().inner(), ..fractions.clone() });
        let slopes = proposal::slopes(returns.values.clone().inner(), at_ends.values.inner());
        let surrogate = (ends.narrow(2, 0, returns.count - 1) * slopes).sum_dim(2).mean();
        Some(with_gradient_of(surrogate.clone().inner().zeros_like(), surrogate))
    }
}

/// From `count` logits of the steps between quantiles, then their range before `positive`, then their shift.
fn non_crossing<T: Array>(outputs: T, count: usize, positive: Function) -> T {
    let range = outputs.clone().narrow(2, count, 1).elementwise(positive);
    outputs.clone().narrow(2, 0, count).softmax(2).cumsum(2) * range + outputs.narrow(2, count + 1, 1)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, tensor};

    #[test]
    fn non_crossing_quantiles_match_the_worked_numbers_and_collapse_without_a_range() {
        let outputs = tensor::<3>([[2.0, -2.0].map(|range| [0.0, 2f32.ln(), 3f32.ln(), range, -1.0])]);
        assert_close(non_crossing(outputs, 3, Function::Relu), &[-2.0 / 3.0, 0.0, 1.0, -1.0, -1.0, -1.0]);
    }
}
