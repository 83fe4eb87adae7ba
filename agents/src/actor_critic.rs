//! The actor-critic skeleton: a stochastic policy that maximises an ensemble's soft values.
//!
//! With its defaults this is "Soft Actor-Critic Algorithms and Applications" (Haarnoja et al.).

mod blend;
mod critic;
mod ensemble_rule;
mod settings;
pub(crate) mod tanh_gaussian;
mod temperature;
#[cfg(test)]
mod tests;
mod value_loss;

use burn::tensor::Tensor;
use covey_proto::Invalid;

use crate::algorithm::Task;
use crate::network::Network;
use crate::trained::Trained;
use crate::transitions::Transitions;
use crate::{Agent, Archive, Random, Report, Unread};
use blend::Blend;
use critic::Critic;
use settings::PolicyValue;
pub use settings::Settings;
pub use tanh_gaussian::TanhGaussian;
use temperature::Temperature;

pub struct ActorCritic {
    task: Task,
    settings: Settings,
    policy: Trained<TanhGaussian>,
    critic: Trained<Critic>,
    temperature: Temperature,
    blend: Option<Blend>,
    random: Random,
    updates: u64,
}

impl ActorCritic {
    pub fn new(task: Task, settings: Settings, mut random: Random) -> Self {
        let optimizer = task.settings.optimizer;
        Self {
            policy: Trained::new(TanhGaussian::new(&task, &mut random), optimizer),
            critic: Trained::new(Critic::of_actions(&task, &settings, &mut random), optimizer)
                .with_target(task.settings.target),
            temperature: Temperature::new(&task, settings.temperature),
            // A stream of its own, so that switching the blend on changes no other draw.
            blend: Blend::new(&task, settings.blend, random.fork()),
            task,
            settings,
            random,
            updates: 0,
        }
    }

    /// r + discount * (the ensemble's value of a fresh next action + its entropy bonus), [1, B].
    fn soft_target(&mut self, rows: &Transitions) -> Tensor<2> {
        let (action, log_probability) = self.policy.online.sample(&rows.next_observation, &mut self.random);
        let value =
            self.settings.ensemble.value(self.critic.target(), &rows.next_observation, action, &mut self.random);
        rows.bootstrap(value - self.temperature.alpha() * log_probability)
    }

    /// Every value of every member regresses on the one target.
    fn train_critic(&mut self, rows: &Transitions, target: Tensor<2>, rate: f32, report: &mut Report) {
        let members = self.settings.ensemble.members as f32;
        let (loss, values) = self.critic.descend(rate, |critic| {
            let values = critic.values(&rows.observation, Some(rows.action.clone()), &mut self.random);
            (rows.weighted_mean((values.clone() - target.clone()).square()) * members, values.inner())
        });
        report.record("critic_loss", loss);
        report.record("q_mean", values.clone().mean());

        let errors = || (values.clone() - target.clone()).abs().mean_dim(0).flatten(0, 1);
        if rows.weight.is_some() {
            report.set_priorities(errors());
        }
        if let Some(blend) = &mut self.blend {
            blend.note_error(errors().mean());
        }
    }

    fn train_policy(&mut self, rows: &Transitions, rate: f32, report: &mut Report) {
        let (loss, log_probability) = self.policy.descend(rate, |policy| {
            let (action, log_probability) = policy.sample(&rows.observation, &mut self.random);
            let values = self.critic.online.values(&rows.observation, Some(action), &mut self.random);
            let loss =
                policy_loss(values, log_probability.clone(), self.temperature.alpha(), self.settings.policy.value);
            (loss, log_probability.inner())
        });
        report.record("policy_loss", loss);
        self.temperature.train(log_probability.mean().neg(), rate, report);
    }
}

impl Agent for ActorCritic {
    fn update(&mut self, rows: &Transitions, progress: f32) -> Report {
        let rate = self.task.settings.rate_at(progress);
        let mut report = Report::default();

        let mut target = self.soft_target(rows);
        if let Some(blend) = &mut self.blend {
            blend.train_value(rows, self.critic.target(), &self.settings.ensemble, rate, &mut report);
            target = blend.mix(rows, target, &mut report);
        }
        self.train_critic(rows, target, rate, &mut report);
        self.updates += 1;
        if self.updates.is_multiple_of(self.settings.policy.period(self.task.settings.utd)) {
            self.train_policy(rows, rate, &mut report);
        }
        report
    }

    fn exchange(&mut self, archive: &mut Archive<'_>) -> Result<(), Invalid> {
        let Self { task: _, settings: _, policy, critic, temperature, blend, random, updates } = self;
        policy.exchange("policy", archive)?;
        critic.exchange("critic", archive)?;
        temperature.exchange(archive)?;
        blend.iter_mut().try_for_each(|blend| blend.exchange(archive))?;
        archive.value("random", random)?;
        archive.value("updates", updates)
    }

    fn weights(&self) -> Unread {
        self.policy.online.unread()
    }
}

/// mean(alpha * log-probability - value), from `values` [M * heads, B] and the rest [1, B].
fn policy_loss(values: Tensor<2>, log_probability: Tensor<2>, alpha: Tensor<2>, reduction: PolicyValue) -> Tensor<1> {
    let value = match reduction {
        PolicyValue::Min => values.min_dim(0),
        PolicyValue::Mean => values.mean_dim(0),
    };
    (alpha * log_probability - value).mean()
}
