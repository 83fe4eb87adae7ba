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
        let beside_others = |error: EnvError| error.beside_other_copies("hindsight, which needs one of its own");
        let envs = open_environments(settings, stop).map_err(beside_others)?;
        let mut rewards = Self { envs, settings: settings.clone(), hindsight };
        let first = rewards.envs.reset(&[(0, Some(0))]).map_err(beside_others)?.remove(0);
        rewards.compute(&first[hindsight.achieved], &first[hindsight.desired], 1)?;
        Ok(rewards)
    }

    /// Adds to each row's reward what its new goal changes, by the newest frame of its next observation:
    ///
    /// ```text
    /// r' = r - compute_reward(achieved, stored goal) + compute_reward(achieved, new goal)
    /// ```
    ///
    /// So a row keeps every part of its reward that does not depend on the goal, such as a cost of effort.
    pub fn judge(&mut self, mut batch: Batch) -> Result<Batch, EnvError> {
        let achieved = self.newest_frames(&batch, self.hindsight.achieved);
        let desired = self.newest_frames(&batch, self.hindsight.desired);
        let stored = batch.extras().last().filter(|goals| goals.len() == desired.len());
        let stored =
            stored.ok_or_else(|| EnvError::failed(self.settings.env_label(), "a batch has no stored goals"))?;
        let goal_bytes = desired.len() / batch.rows();
        let goal = |column: &[u8], row: usize| column[row * goal_bytes..][..goal_bytes].to_vec();
        let relabeled: Vec<usize> = (0..batch.rows()).filter(|&row| goal(stored, row) != goal(&desired, row)).collect();
        if relabeled.is_empty() {
            return Ok(batch);
        }

        let rows_of = |column: &[u8]| relabeled.iter().flat_map(|&row| goal(column, row)).collect::<Vec<u8>>();
        let both_goals = [rows_of(stored), rows_of(&desired)].concat();
        let computed = self.compute(&rows_of(&achieved).repeat(2), &both_goals, 2 * relabeled.len())?;
        let (for_stored, for_new) = computed.split_at(relabeled.len());
        let mut rewards = batch.reward();
        for ((&row, &old), &new) in relabeled.iter().zip(for_stored).zip(for_new) {
            rewards[row] = self.settings.clip_reward(f64::from(rewards[row] - old + new)) as f32;
        }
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
        let rewards = rewards.ok_or_else(|| EnvError::bad_setting(self.settings.env_label(), remedy))?;
        Ok(rewards.into_iter().map(|reward| self.settings.clip_reward(reward) as f32).collect())
    }
}
