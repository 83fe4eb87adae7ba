//! A critic's head, which turns the network's outputs into a distribution of returns.
//!
//! Plain quantiles are from "Distributional Reinforcement Learning with Quantile Regression" (Dabney, Rowland,
//! Bellemare and Munos), and the non-crossing ones from "Non-crossing Quantile Regression for Distributional
//! Reinforcement Learning" (Zhou, Wang and Feng).

use burn::tensor::Tensor;

use super::implicit::Embedding;
use super::proposal::Proposal;
use super::{Fractions, HeadKind, HeadSettings, Quantiles, ReturnDistribution, gaussian, proposal, spline, split_rows};
use crate::base::{Random, to_device};
use crate::data::AgentSpec;
use crate::nn::{Architecture, Array, Function, GraphInputs, Inputs, network_of, with_gradient_of};
use crate::onnx::Value;

#[derive(Clone)]
pub struct Head {
    pub settings: HeadSettings,
    /// The implicit head's embedding of fractions.
    embedding: Option<Embedding>,
    /// The network that proposes fractions, if they are learned.
    proposal: Option<Proposal>,
    even_fractions: Fractions,
    /// The Gaussian head's quantiles of the standard normal.
    z_scores: Vec<f32>,
}

network_of!(Head: embedding, proposal);

/// All that a loss may need of one prediction.
pub struct Predicted {
    /// The network's outputs, [M, R, P].
    pub outputs: Tensor<3>,
    pub fractions: Fractions,
    pub returns: ReturnDistribution,
}

impl Head {
    /// The widths of the layers before an implicit head's fractions come in, the input's first: all hidden
    /// layers but the last, or one like the last if that would leave no layer at all.
    pub fn trunk_widths(spec: &AgentSpec, action_inputs: usize) -> Vec<usize> {
        let hidden = &spec.settings.hidden;
        // An image encoder can serve as the only layer, unless an action joins its features.
        let needs_layer = action_inputs > 0 || spec.observations.images().next().is_none();
        let layers = (hidden.len() - 1).max(usize::from(needs_layer));
        [&[spec.observations.features() + action_inputs], &hidden[..layers]].concat()
    }

    /// `trunk` describes the layers of [`Self::trunk_widths`]. `action_inputs` is the width of any action input.
    pub fn new(
        name: &str,
        spec: &AgentSpec,
        settings: HeadSettings,
        trunk: &Architecture,
        members: usize,
        action_inputs: usize,
        random: &mut Random,
    ) -> Self {
        let HeadSettings { kind, quantiles, .. } = settings;
        let is_implicit = kind == HeadKind::Implicit;
        let constant = |row: &[f32]| to_device(row.to_vec(), [1, 1, row.len()], &spec.device);
        Self {
            settings,
            embedding: is_implicit.then(|| Embedding::new(name, spec, trunk, members, quantiles, random)),
            proposal: settings.learns_fractions().then(|| Proposal::new(name, spec, action_inputs, quantiles, random)),
            even_fractions: Fractions::even(settings.atoms(), constant),
            z_scores: if kind == HeadKind::Gaussian { gaussian::z_scores(quantiles.count) } else { Vec::new() },
        }
    }

    /// The fractions to predict at. Without `random`, evenly spaced ones take the place of random ones.
    pub fn fractions(&self, observation: &Inputs, action: Option<Tensor<3>>, random: Option<&mut Random>) -> Fractions {
        if let Some(proposal) = &self.proposal {
            return Fractions::of_widths(proposal.widths(observation, action).inner());
        }
        let Quantiles { fractions: kind, count, .. } = self.settings.quantiles;
        let device = self.even_fractions.taus.device();
        if let Some(random) = random
            && self.settings.is_continuous()
            && let Some(drawn) = Fractions::draw(kind, observation.batch_size(), count, random, &device)
        {
            return drawn;
        }
        self.even_fractions.clone()
    }

    /// [`Self::fractions`] as an ONNX graph.
    pub fn export_fractions<'g>(&self, observation: &GraphInputs<'g>) -> Fractions<Value<'g>> {
        match &self.proposal {
            Some(proposal) => proposal.export(observation),
            None => Fractions::even(self.settings.atoms(), |row| observation.graph.floats(row, &[1, 1, row.len()])),
        }
    }

    /// The outputs [M, B, K, P] for K distributions, from the trunk's `features`.
    ///
    /// `last_layers` runs the layers after the trunk, from [M, R, H] to [M, R, K, P]. Under the implicit head it is
    /// given a row for each fraction of each observation.
    pub fn outputs(
        &self,
        features: Tensor<3>,
        fractions: &Fractions,
        last_layers: impl FnOnce(Tensor<3>) -> Tensor<4>,
    ) -> Tensor<4> {
        let Some(embedding) = &self.embedding else { return last_layers(features) };
        let batch_size = features.dims()[1];
        let outputs = last_layers(embedding.merge(features, fractions.taus.clone()));
        let [members, _, distributions, _] = outputs.dims();
        outputs.reshape([members, batch_size, self.settings.atoms(), distributions]).swap_dims(2, 3)
    }

    /// [`Self::outputs`] as an ONNX graph.
    pub fn export_outputs<'g>(
        &self,
        features: Value<'g>,
        fractions: &Fractions<Value<'g>>,
        distributions: usize,
        last_layers: impl FnOnce(Value<'g>) -> Value<'g>,
    ) -> Value<'g> {
        let Some(embedding) = &self.embedding else { return last_layers(features) };
        let count = self.settings.atoms();
        let outputs = last_layers(embedding.export(features, fractions.taus, count));
        outputs.reshape(&[0, -1, count as i64, distributions as i64]).permute(&[0, 1, 3, 2])
    }

    /// The distribution that `outputs` [M, R, P] stand for.
    pub fn returns<T: Array>(&self, outputs: T, fractions: &Fractions<T>) -> ReturnDistribution<T> {
        let settings = &self.settings;
        let count = self.settings.atoms();
        let values = match settings.kind {
            HeadKind::Categorical => return settings.support.returns(outputs),
            HeadKind::Quantiles | HeadKind::Implicit if settings.needs_sorting() => outputs.sorted(count),
            HeadKind::Scalar | HeadKind::Quantiles | HeadKind::Implicit => outputs,
            HeadKind::NonCrossing => non_crossing(outputs, count, Function::Relu),
            HeadKind::NonCrossingSoftplus => non_crossing(outputs, count, Function::Softplus),
            HeadKind::Spline => {
                spline::quantiles(outputs, settings.quantiles.bins, fractions.taus.clone(), spline::FLOOR)
            }
            HeadKind::Gaussian => gaussian::quantiles(outputs, &self.z_scores),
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
        predicted: &Predicted,
        quantiles_at: impl FnOnce(&Fractions) -> ReturnDistribution,
    ) -> Option<Tensor<1>> {
        let proposal = self.proposal.as_ref()?;
        let Predicted { fractions, returns, .. } = predicted;
        let groups = fractions.taus.dims()[0];
        let upper_ends = split_rows(proposal.widths(observation, action).cumsum(2), groups);
        let at_ends = quantiles_at(&Fractions { taus: upper_ends.clone().inner(), ..fractions.clone() });
        let gradient = proposal::cut_gradient(returns.values.clone().inner(), at_ends.values.inner());
        // The last upper end is always 1, so it is not a cut.
        let cuts = upper_ends.narrow(2, 0, returns.count - 1);
        let surrogate = (cuts * gradient).sum_dim(2).mean();
        Some(with_gradient_of(surrogate.clone().inner().zeros_like(), surrogate))
    }
}

/// Quantiles that cannot cross: cumsum(softmax(logits)) · positive(range) + shift.
///
/// `outputs` holds the `count` logits, then the range, then the shift.
fn non_crossing<T: Array>(outputs: T, count: usize, positive: Function) -> T {
    let range = outputs.clone().narrow(2, count, 1).elementwise(positive);
    let above_shift = outputs.clone().narrow(2, 0, count).softmax(2).cumsum(2) * range;
    let shift = outputs.narrow(2, count + 1, 1);
    above_shift + shift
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
