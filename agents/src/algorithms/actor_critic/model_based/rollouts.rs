//! Imagined rollouts, one for each row of a batch. Each update takes them one step further.
//!
//! A rollout ends at a terminal state or at the horizon, and the next starts from the real observation in its row.

use burn::tensor::Tensor;
use covey_proto::Invalid;

use super::steps::Steps;
use crate::base::to_device;
use crate::data::AgentSpec;
use crate::nn::StateVisitor;

pub struct Rollouts {
    /// Where each rollout stands, [1, B, O].
    observation: Tensor<3>,
    /// The steps that each may yet take, [1, B, 1].
    steps_left: Tensor<3>,
    /// The horizon of the last step, or 0 before the first.
    horizon: usize,
}

impl Rollouts {
    pub fn new(spec: &AgentSpec) -> Self {
        let zeros = |width| Tensor::zeros([1, spec.settings.batch_size, width], &spec.device);
        Self { observation: zeros(spec.observations.vector_width()), steps_left: zeros(1), horizon: 0 }
    }

    /// Gives the next step of each rollout. `imagine` takes one step from each of its observations.
    pub fn advance(&mut self, real: &Steps, horizon: usize, imagine: impl FnOnce(Tensor<3>) -> Steps) -> Steps {
        self.restart_ended(real.observation.clone(), horizon);
        let imagined = imagine(self.observation.clone());

        // A prediction that is not finite ends its rollout, and the real step takes its place in the batch.
        let is_sound = imagined.targets().abs().sum_dim(2).lower_scalar(f32::MAX);
        let steps = real.zip(&imagined, |real, imagined| {
            let shape = real.dims();
            real.mask_where(is_sound.clone().expand(shape), imagined)
        });
        let goes_on = is_sound.float() * (steps.is_terminal.clone().neg() + 1.0);
        self.steps_left = (self.steps_left.clone() - 1.0) * goes_on;
        self.observation = steps.next_observation.clone();
        steps
    }

    fn restart_ended(&mut self, starts: Tensor<3>, horizon: usize) {
        let shape = starts.dims();
        let [_, batch_size, _] = shape;
        if std::mem::replace(&mut self.horizon, horizon) != horizon {
            // The first rollouts are of every length, so that later batches hold steps of every depth.
            let lengths = (0..batch_size).map(|row| (horizon - row % horizon) as f32).collect();
            self.steps_left = to_device(lengths, [1, batch_size, 1], &starts.device());
            self.observation = starts;
            return;
        }
        let has_ended = self.steps_left.clone().equal_scalar(0.0);
        self.observation = self.observation.clone().mask_where(has_ended.clone().expand(shape), starts);
        self.steps_left = self.steps_left.clone().mask_fill(has_ended, horizon as f32);
    }

    pub fn visit_state(&mut self, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid> {
        let Self { observation, steps_left, horizon } = self;
        // These take the batch's shape, which a run that starts from another's networks may change.
        let mut batch_size = steps_left.dims()[1];
        visitor.value("rollouts.count", &mut batch_size)?;
        if batch_size != steps_left.dims()[1] {
            return Ok(());
        }
        visitor.tensor("rollouts.observation", observation)?;
        visitor.tensor("rollouts.steps_left", steps_left)?;
        visitor.value("rollouts.horizon", horizon)
    }
}
