//! Rewards for rows whose goals replay may have changed.

use covey_proto::{Batch, Hindsight};
use tokio_util::sync::CancellationToken;

use crate::env::{EnvError, Environments, open_environments};
use crate::settings::ActingSettings;

/// Recomputes the rewards of a batch for hindsight experience replay. It has an environment of its own, so that it
/// never waits for an evaluation.
pub struct HindsightRewards {
    envs: Box<dyn Environments>,
    settings: ActingSettings,
    hindsight: Hindsight,
}

impl HindsightRewards {
    /// Opens the environment, and refuses one that cannot compute rewards.
    pub fn open(settings: &ActingSettings, hindsight: Hindsight, stop: &CancellationToken) -> Result<Self, EnvError> {
        let mut rewards = Self { envs: open_environments(settings, stop)?, settings: settings.clone(), hindsight };
        let first = rewards.envs.reset(&[(0, Some(0))])?.remove(0);
        rewards.compute(&first[hindsight.achieved], &first[hindsight.desired], 1)?;
        Ok(rewards)
    }

    /// Recomputes every row's reward from the newest frame of its next observation.
    pub fn judge(&mut self, mut batch: Batch) -> Result<Batch, EnvError> {
        let achieved = self.newest_frames(&batch, self.hindsight.achieved);
        let desired = self.newest_frames(&batch, self.hindsight.desired);
        let rewards = self.compute(&achieved, &desired, batch.rows())?;
        batch.set_reward(&rewards);
        Ok(batch)
    }

    /// A column with the newest frame of each row's next observation, for one field.
    fn newest_frames(&self, batch: &Batch, field: usize) -> Vec<u8> {
        let stacks = &batch.next_observation()[field];
        let stack_bytes = stacks.len() / batch.rows();
        let frame_bytes = stack_bytes / self.settings.frame_stack;
        stacks.chunks(stack_bytes).flat_map(|stack| &stack[stack_bytes - frame_bytes..]).copied().collect()
    }

    fn compute(&mut self, achieved: &[u8], desired: &[u8], batch_size: usize) -> Result<Vec<f32>, EnvError> {
        let remedy = "hindsight needs its compute_reward(achieved_goal, desired_goal, info); add one, or set replay.hindsight = 0";
        let rewards = self.envs.goal_rewards([achieved, desired])?.filter(|rewards| rewards.len() == batch_size);
        let rewards = rewards.ok_or_else(|| EnvError::bad_setting(&self.settings.env, remedy))?;
        Ok(rewards.into_iter().map(|reward| self.settings.clip_reward(reward) as f32).collect())
    }
}
