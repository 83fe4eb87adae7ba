//! Learned fractions (FQF): a network that puts them where the quantile function is steep.
//!
//! From "Fully Parameterized Quantile Function for Distributional Reinforcement Learning" (Yang et al.).

use burn::tensor::Tensor;

use super::{Fractions, Quantiles};
use crate::base::Random;
use crate::data::AgentSpec;
use crate::nn::{Architecture, Array, Encoder, GraphInputs, Init, Inputs, Mlp, Network, network_of};
use crate::onnx::Value;

const MAX_WIDTH: usize = 128;

/// All members share it.
#[derive(Clone)]
pub struct Proposal {
    encoder: Encoder,
    mlp: Mlp,
}

network_of!(Proposal: encoder, mlp);

impl Proposal {
    pub fn new(name: &str, spec: &AgentSpec, actions: usize, own: Quantiles, random: &mut Random) -> Self {
        let name = format!("{name}.proposal");
        let shared = &spec.settings;
        let width = shared.hidden[0].min(MAX_WIDTH);
        let widths = vec![spec.observations.features() + actions, width, width, own.count];
        let architecture = Architecture::new(widths, shared.activation, shared.precision);
        let mut proposal = Self {
            encoder: spec.encoder(&name, 1, Init::Xavier, random),
            mlp: Mlp::new(&name, &architecture, 1, Init::Xavier, random, &spec.device).with_zero_output(),
        };
        proposal.blocks().into_iter().for_each(|block| block.rate_share = own.proposal_rate_share);
        proposal
    }

    /// [1, B, N], with a gradient for its own weights alone.
    pub fn widths(&self, observation: &Inputs, action: Option<Tensor<3>>) -> Tensor<3> {
        self.mlp.forward(self.encoder.forward(observation, action.map(Tensor::inner))).softmax(2)
    }

    pub fn export<'g>(&self, observation: &GraphInputs<'g>) -> Fractions<Value<'g>> {
        Fractions::of_widths(self.mlp.export(self.encoder.export(observation, None)).softmax(2))
    }
}

/// The slope of the 1-Wasserstein error in each cut between two fractions, [M, B, N - 1], from the
/// quantiles at the N midpoints and at the N upper ends.
pub fn slopes(at_midpoints: Tensor<3>, at_ends: Tensor<3>) -> Tensor<3> {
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
        assert_close(slopes(midpoints.square(), ends.square()), &[-0.033125, -0.165625, 0.229375]);
    }
}
