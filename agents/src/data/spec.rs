//! What every agent is built from: the shared settings, the spaces and the device.

use burn::tensor::Device;
use covey_proto::{Invalid, require};

use super::ActionSpace;
use crate::base::Random;
use crate::base::settings::SharedSettings;
use crate::nn::{Architecture, Encoder, Init, Observations};

/// Floats in one network, or in one layer's activations for a batch.
const MAX_FLOATS: usize = 1 << 30;

#[derive(Clone)]
pub struct AgentSpec {
    pub settings: SharedSettings,
    pub observations: Observations,
    pub actions: ActionSpace,
    pub device: Device,
}

impl AgentSpec {
    /// Refuses an ensemble of these networks if it is too large, on `rows` rows for each of a batch's.
    pub fn check_size(&self, members: usize, outputs: usize, rows: usize) -> Result<(), Invalid> {
        let batch_size = self.settings.batch_size;
        let widths = [&[self.observations.features()], &self.settings.hidden[..], &[outputs]].concat();
        let floats = |pair: &[usize]| {
            pair[0].max(batch_size.saturating_mul(rows)).saturating_mul(pair[1]).saturating_mul(members)
        };
        require!(
            widths.windows(2).map(floats).fold(0, usize::saturating_add) <= MAX_FLOATS,
            "{members} networks of widths {widths:?} with batch_size {batch_size} are too large; reduce hidden or batch_size"
        );
        Ok(())
    }

    /// With no more hidden layers than `most` has, and none wider, unless that is empty.
    pub fn with_hidden_at_most(mut self, most: &[usize]) -> Self {
        if !most.is_empty() {
            self.settings.hidden = self.settings.hidden.iter().zip(most).map(|(&own, &most)| own.min(most)).collect();
        }
        self
    }

    pub fn check_max_hidden(most: &[usize]) -> Result<(), Invalid> {
        require!(!most.contains(&0), "policy.max_hidden is {most:?}; each width must be at least 1");
        Ok(())
    }

    /// The convolutions that turn the observation's images, if it has any, into features.
    pub fn encoder(&self, name: &str, members: usize, init: Init, random: &mut Random) -> Encoder {
        Encoder::new(name, &self.observations, self.settings.precision, members, init, random, &self.device)
    }

    /// The shape of a network from the observation's features, and `more` inputs beside them.
    pub fn architecture(&self, more: usize, outputs: usize) -> Architecture {
        let widths = [&[self.observations.features() + more], &self.settings.hidden[..], &[outputs]].concat();
        Architecture::new(widths, self.settings.activation, self.settings.precision)
    }
}
