//! Risk-averse REINFORCE: the CVaR gradient, which learns from the worst episodes alone, plus a quantile gradient,
//! which learns from every step.
//!
//! From "Boosting CVaR Policy Optimization with Quantile Gradients" (Luo and Delage).

mod episode;

use burn::tensor::Tensor;
use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::advantage::{mean, standardize};
use super::stochastic::{Form, Stochastic};
use crate::agent::{Acting, Agent, AgentBuilder, Family, Policy, Probe, parts};
use crate::base::settings::{SharedSettings, positive, unit_interval};
use crate::base::{ActionKind, DeviceMetrics, LazyWeights, Random, indices_to_device, to_device, to_host};
use crate::data::rollouts::Rounds;
use crate::data::{AgentSpec, Transitions};
use crate::nn::{Array, Function, Inputs, Network, StateVisitor};
use crate::optim::TrainState;
use crate::value::distributional::{ReturnDistribution, midpoints, quantile_loss};
use crate::value::{Critic, CriticSettings, CriticShape};
use episode::Episode;

pub const FAMILY: Family = Family {
    is_on_policy: true,
    ..Family::of::<Settings>(&[ActionKind::Discrete, ActionKind::Continuous], parts!["cvar-var"])
};

#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Settings {
    objective: Objective,
    alpha: f32,
    lambda: f32,
    omega: Omega,
    levels: usize,
    kappa: f32,
    nearest_level: bool,
    standardize_advantages: bool,
    bootstrap_time_limits: bool,
    critic_rate_share: f32,
    rollout: RolloutSettings,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Objective {
    Cvar,
    Mean,
}

#[derive(Debug, Clone, Copy, Deserialize)]
struct Omega {
    start: f32,
    end: f32,
    between: [f32; 2],
}

#[derive(Debug, Clone, Copy, Deserialize)]
struct RolloutSettings {
    episodes: u64,
    max_episode_steps: u64,
}

impl Omega {
    fn at(&self, progress: f32) -> f32 {
        let [from, to] = self.between;
        self.start + (self.end - self.start) * ((progress - from) / (to - from).max(1e-9)).clamp(0.0, 1.0)
    }
}

/// For each episode, how far its return is below the `alpha` quantile of all, over `alpha`.
fn shortfalls(returns: &[f32], alpha: f32) -> Vec<f32> {
    let mut sorted = returns.to_vec();
    sorted.sort_by(f32::total_cmp);
    let quantile = sorted[((alpha * returns.len() as f32 + 1e-4) as usize).min(returns.len() - 1)];
    returns.iter().map(|earned| (earned - quantile).min(0.0) / alpha).collect()
}

/// Rising quantiles from a first one and steps before their softplus.
fn rising(outputs: Tensor<3>) -> Tensor<3> {
    let steps = outputs.clone().narrow(2, 1, outputs.dims()[2] - 1).elementwise(Function::Softplus);
    Tensor::cat(vec![outputs.narrow(2, 0, 1), steps], 2).cumsum(2)
}

/// [1, B, levels].
fn quantiles(critic: &Critic, observation: &Inputs) -> Tensor<3> {
    rising(critic.values(observation, None, None).transpose().unsqueeze())
}

fn new_policy(spec: &AgentSpec, random: &mut Random) -> Stochastic {
    Stochastic::new(spec, Form { log_std: Some(0.0), has_trunk: false, samples_in_evaluation: true }, random)
}

pub struct CvarVar {
    spec: AgentSpec,
    settings: Settings,
    policy: TrainState<Stochastic>,
    critic: TrainState<Critic>,
    random: Random,
}

impl CvarVar {
    /// An episode's observations, the last included, and how much the last one's value counts.
    fn states(&self, batch: &Transitions, run: std::ops::Range<usize>, last_discount: f32) -> (Inputs, f32) {
        let observation =
            batch.observation.narrow(run.start, run.len()).chain(&batch.next_observation.narrow(run.end - 1, 1));
        (observation, f32::from(self.settings.bootstrap_time_limits && last_discount > 0.0))
    }

    /// One step towards the n-step targets of one episode. Each state draws its own n, which is unbiased.
    fn fit_critic(
        &mut self,
        (observation, end_share): &(Inputs, f32),
        episode: &Episode<'_>,
        learning_rate: f32,
    ) -> Tensor<1> {
        let steps = episode.rewards.len();
        let device = &self.spec.device;
        let spans = (0..steps).map(|step| episode.draw_span(step, &mut self.random));
        let (ends, (sums, discounts)): (Vec<_>, (Vec<_>, Vec<_>)) = spans
            .map(|(end, sum, discount)| (end as i64, (sum, discount * if end == steps { *end_share } else { 1.0 })))
            .unzip();
        let [sums, discounts] = [sums, discounts].map(|column| to_device(column, [1, steps, 1], device));
        let (loss, ()) = self.critic.gradient_step(learning_rate, |critic| {
            let values = quantiles(critic, observation);
            let target = sums + discounts * values.clone().inner().select(1, indices_to_device(ends, [steps], device));
            let at = target.constant(&midpoints(self.settings.levels));
            (quantile_loss(values.narrow(1, 0, steps), at, &ReturnDistribution::even(target), 0.0).mean(), ())
        });
        loss
    }

    fn advantages(&mut self, (observation, end_share): &(Inputs, f32), episode: &Episode<'_>) -> Vec<f32> {
        let mut values = to_host(quantiles(&self.critic.online, observation));
        let Settings { levels, alpha, kappa, .. } = self.settings;
        values.iter_mut().rev().take(levels).for_each(|value| *value *= end_share);
        let values: Vec<&[f32]> = values.chunks(levels).collect();
        if self.settings.objective == Objective::Mean {
            let to_go = episode.returns_to_go(mean(values[values.len() - 1]));
            return to_go.iter().zip(values).map(|(earned, quantiles)| earned - mean(quantiles)).collect();
        }
        let first_level = ((self.random.uniform(0.0, alpha.into()) * levels as f64) as usize).min(levels - 1);
        episode.quantile_advantages(&values, first_level, kappa, self.settings.nearest_level)
    }
}

impl Agent for CvarVar {
    fn update(&mut self, batch: &Transitions, progress: f32) -> DeviceMetrics {
        let own = self.settings;
        let learning_rate = self.spec.settings.learning_rate_at(progress);
        let mut metrics = DeviceMetrics::default();
        let (Some(rollout), device) = (&batch.rollout, self.spec.device.clone()) else { return metrics };
        let of_run = |run: std::ops::Range<usize>| {
            let episode = Episode {
                rewards: &rollout.rewards[run.clone()],
                gamma: self.spec.settings.gamma as f32,
                lambda: own.lambda,
            };
            (self.states(batch, run.clone(), rollout.discounts[run.end - 1]), episode)
        };
        let episodes: Vec<_> = rollout.runs().map(of_run).collect();

        let omega = if own.objective == Objective::Mean { 0.0 } else { own.omega.at(progress) };
        let mut weights = vec![0.0; batch.batch_size()];
        if omega < 1.0 {
            weights = episodes.iter().flat_map(|(states, episode)| self.advantages(states, episode)).collect();
        }
        if own.standardize_advantages {
            standardize(&mut weights);
        }
        let returns: Vec<f32> = episodes.iter().map(|(_, episode)| episode.returns_to_go(0.0)[0]).collect();
        for (run, shortfall) in rollout.runs().zip(shortfalls(&returns, own.alpha)) {
            weights[run]
                .iter_mut()
                .for_each(|weight| *weight = (omega * shortfall + (1.0 - omega) * *weight) / returns.len() as f32);
        }

        let samples = to_device(
            rollout.samples.clone(),
            [1, batch.batch_size(), rollout.samples.len() / batch.batch_size()],
            &device,
        );
        let (loss, outputs) = self.policy.gradient_step(learning_rate, |policy| {
            let outputs = policy.outputs(policy.features(&batch.observation));
            let log_probs = policy.distribution.log_prob(outputs.clone(), samples.clone());
            (-(log_probs * to_device(weights, [1, batch.batch_size()], &device)).sum(), outputs.inner())
        });
        metrics.record("policy_loss", loss);
        let distribution = self.policy.online.distribution;
        metrics.record_host(
            "behaviour_gap",
            rollout.behavior_gap(&to_host(distribution.log_prob(outputs.clone(), samples))),
            &device,
        );
        metrics.record("entropy", distribution.entropy(outputs).mean());
        if omega < 1.0 || own.omega.end < 1.0 {
            let losses = episodes
                .iter()
                .map(|(states, episode)| self.fit_critic(states, episode, learning_rate * own.critic_rate_share));
            metrics.record("critic_loss", Tensor::cat(losses.collect(), 0).mean());
        }
        metrics
    }

    fn weights(&self) -> LazyWeights {
        self.policy.online.lazy_weights()
    }

    /// Its returns end at a time limit, which the probe would look past.
    fn probe(&self) -> Option<Probe> {
        None
    }

    fn exchange(&mut self, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid> {
        let Self { spec: _, settings: _, policy, critic, random } = self;
        policy.visit_state("policy", visitor)?;
        critic.visit_state("critic", visitor)?;
        visitor.value("random", random)
    }
}

impl AgentBuilder for Settings {
    fn agent(&self, spec: AgentSpec, mut random: Random) -> Box<dyn Agent> {
        let critic = Critic::new(
            "critic",
            &spec,
            CriticShape { members: 1, action_inputs: 0, heads: self.levels },
            CriticSettings::default(),
            &mut random,
        );
        let policy = new_policy(&spec, &mut random);
        let optimizer = spec.settings.optimizer;
        Box::new(CvarVar {
            policy: TrainState::new(policy, optimizer),
            critic: TrainState::new(critic, optimizer),
            settings: *self,
            spec,
            random,
        })
    }

    fn policy(&self, spec: AgentSpec, random: Random) -> Box<dyn Policy> {
        Acting::boxed(spec, random, new_policy)
    }

    fn rounds(&self) -> Option<Rounds> {
        Some(Rounds {
            quota: self.rollout.episodes,
            max_episode_steps: Some(self.rollout.max_episode_steps),
            max_lag: 0,
        })
    }

    fn check_fits(&self, spec: &AgentSpec) -> Result<(), Invalid> {
        spec.check_size(2, self.levels.max(spec.actions.size()), 1)
    }

    fn check(&self, shared: &SharedSettings) -> Result<(), Invalid> {
        let Self { levels, omega: Omega { start, end, between: [from, to] }, .. } = *self;
        require!((2..=256).contains(&levels), "levels is {levels}; it must be 2 to 256");
        require!(0.0 <= from && from <= to && to <= 1.0, "omega.between is [{from}, {to}]; it must rise within 0 to 1");
        require!(shared.gamma > 0.0, "gamma is 0, and tracking a quantile divides by it");
        positive("alpha", self.alpha)?;
        positive("critic_rate_share", self.critic_rate_share)?;
        let shares = [
            ("alpha", self.alpha),
            ("lambda", self.lambda),
            ("kappa", self.kappa),
            ("omega.start", start),
            ("omega.end", end),
        ];
        shares.into_iter().try_for_each(|(key, value)| unit_interval(key, value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, tensor};

    #[test]
    fn the_head_and_the_shortfalls_match_the_worked_numbers_and_a_flat_tail_teaches_nothing() {
        assert_close(rising(tensor([[[-1.0, 0.0, 1.0, -2.0]]])), &[-1.0, -0.306853, 1.006409, 1.133337]);
        let mut returns: Vec<f32> = (-10..10).map(|earned| earned as f32).collect();
        assert_close(tensor::<1>(&shortfalls(&returns, 0.1)[..]), &[&[-20.0, -10.0][..], &[0.0; 18]].concat());
        returns[..3].fill(-10.0);
        assert_eq!(shortfalls(&returns, 0.1), [0.0; 20]);
    }

    #[test]
    fn omega_holds_and_then_falls() {
        let omega = Omega { start: 0.5, end: 0.0, between: [0.4, 1.0] };
        assert_close(tensor::<1>([0.2, 0.7, 1.0].map(|progress| omega.at(progress))), &[0.5, 0.25, 0.0]);
    }
}
