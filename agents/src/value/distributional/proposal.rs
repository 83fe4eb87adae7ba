//! Learned fractions (FQF): a network that puts them where the quantile function is steep.
//!
//! From "Fully Parameterized Quantile Function for Distributional Reinforcement Learning" (Yang et al.).
//!
//! The network cuts [0, 1] into N parts, and quantiles are read at their midpoints m_i. It learns to lower the
//! 1-Wasserstein error W of those atoms, whose gradient in the cut c_i between m_i and m_(i+1) is
//!
//! ```text
//! ∂W / ∂c_i = 2 F⁻¹(c_i) - F⁻¹(m_i) - F⁻¹(m_(i+1))
//! ```
//!
//! F⁻¹ is the critic's quantile function.

use burn::tensor::Tensor;

use super::{Fractions, Quantiles};
use crate::base::Random;
use crate::data::AgentSpec;
use crate::nn::{Architecture, Array, Encoder, GraphInputs, Init, Inputs, Mlp, Network, network_of};
use crate::onnx::Value;

const MAX_WIDTH: usize = 128;

/// The network that proposes fractions. All members share it.
#[derive(Clone)]
pub struct Proposal {
    encoder: Encoder,
    mlp: Mlp,
}

network_of!(Proposal: encoder, mlp);

impl Proposal {
    pub fn new(name: &str, spec: &AgentSpec, action_inputs: usize, quantiles: Quantiles, random: &mut Random) -> Self {
        let name = format!("{name}.proposal");
        let shared = &spec.settings;
        let width = shared.hidden[0].min(MAX_WIDTH);
        let widths = vec![spec.observations.features() + action_inputs, width, width, quantiles.count];
        let architecture = Architecture::new(widths, shared.activation, shared.precision);
        let mut proposal = Self {
            encoder: spec.encoder(&name, 1, Init::Xavier, random),
            mlp: Mlp::new(&name, &architecture, 1, Init::Xavier, random, &spec.device).with_zero_output(),
        };
        for block in proposal.blocks() {
            block.rate_share = quantiles.proposal_rate_share;
        }
        proposal
    }

    /// The widths of the parts, [1, B, N]. Gradients reach this network's weights, but not the action.
    pub fn widths(&self, observation: &Inputs, action: Option<Tensor<3>>) -> Tensor<3> {
        self.mlp.forward(self.encoder.forward(observation, action.map(Tensor::inner))).softmax(2)
    }

    pub fn export<'g>(&self, observation: &GraphInputs<'g>) -> Fractions<Value<'g>> {
        Fractions::of_widths(self.mlp.export(self.encoder.export(observation, None)).softmax(2))
    }
}

/// ∂W / ∂c_i for each cut, [M, B, N - 1], from the quantiles at the N midpoints and at the N upper ends.
pub fn cut_gradient(at_midpoints: Tensor<3>, at_ends: Tensor<3>) -> Tensor<3> {
    let cuts = at_ends.dims()[2] - 1;
    at_ends.narrow(2, 0, cuts) * 2.0 - at_midpoints.clone().narrow(2, 0, cuts) - at_midpoints.narrow(2, 1, cuts)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, tensor};

    #[test]
    fn the_slopes_for_a_parabola_match_the_worked_numbers() {
        let [midpoints, ends] = [[0.05, 0.225, 0.6, 0.925], [0.1, 0.35, 0.85, 1.0]].map(|at| tensor::<3>([[at]]));
        assert_close(cut_gradient(midpoints.square(), ends.square()), &[-0.033125, -0.165625, 0.229375]);
    }
}
