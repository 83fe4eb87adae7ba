//! Rewards for rows whose goals replay may have changed.

use covey_proto::{Batch, Hindsight};
use tokio_util::sync::CancellationToken;

use crate::env::{EnvError, Environments, open_environments};
use crate::settings::ActingSettings;

/// It has an environment of its own, so that it never waits for an evaluation.
pub struct GoalJudge {
    envs: Box<dyn Environments>,
    settings: ActingSettings,
    goals: [usize; 2],
}

impl GoalJudge {
    /// Refuses an environment that cannot compute rewards.
    pub fn open(settings: &ActingSettings, hindsight: Hindsight, stop: &CancellationToken) -> Result<Self, EnvError> {
        let goals = [hindsight.achieved, hindsight.desired];
        let mut judge = Self { envs: open_environments(settings, stop)?, settings: settings.clone(), goals };
        let first = judge.envs.reset(&[(0, Some(0))])?.remove(0);
        judge.rewards(goals.map(|field| &first[field][..]), 1)?;
        Ok(judge)
    }

    /// Computes every row's reward from the newest frame of its next observation.
    pub fn judge(&mut self, mut batch: Batch) -> Result<Batch, EnvError> {
        let newest = |field: usize| {
            let stacks = &batch.next_observation()[field];
            let stack = stacks.len() / batch.rows();
            stacks
                .chunks(stack)
                .flat_map(|frames| &frames[stack - stack / self.settings.frame_stack..])
                .copied()
                .collect()
        };
        let [achieved, desired]: [Vec<u8>; 2] = self.goals.map(newest);
        batch.set_reward(&self.rewards([&achieved, &desired], batch.rows())?);
        Ok(batch)
    }

    fn rewards(&mut self, goals: [&[u8]; 2], rows: usize) -> Result<Vec<f32>, EnvError> {
        let remedy = "hindsight needs its compute_reward(achieved_goal, desired_goal, info); add one, or set replay.hindsight = 0";
        let rewards = self.envs.goal_rewards(goals)?.filter(|rewards| rewards.len() == rows);
        let rewards = rewards.ok_or_else(|| EnvError::bad_setting(&self.settings.env, remedy))?;
        Ok(rewards.into_iter().map(|reward| self.settings.clipped(reward) as f32).collect())
    }
}
