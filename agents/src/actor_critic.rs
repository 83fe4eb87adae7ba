//! The actor-critic skeleton: a policy that maximises an ensemble's values.
//!
//! With its defaults this is "Soft Actor-Critic Algorithms and Applications" (Haarnoja et al.).

mod blend;
mod ensemble_rule;
mod policy_head;
mod settings;
pub(crate) mod tanh_gaussian;
mod temperature;
#[cfg(test)]
mod tests;
mod value_loss;

use burn::tensor::Tensor;
use covey_proto::Invalid;

use crate::algorithm::Task;
use crate::critic::Critic;
use crate::critic_loss::CriticLoss;
use crate::network::to_host;
use crate::probe::Prediction;
use crate::targets::prune;
use crate::trained::Trained;
use crate::transitions::Transitions;
use crate::{Agent, Archive, Probe, Random, Report, Unread};
use blend::Blend;
use policy_head::PolicyHead;
pub use settings::{PolicyValue, Settings};

pub struct ActorCritic {
    task: Task,
    settings: Settings,
    policy: Box<dyn PolicyHead>,
    critic: Trained<Critic>,
    loss: CriticLoss,
    blend: Option<Blend>,
    random: Random,
    updates: u64,
}

impl ActorCritic {
    pub fn new(task: Task, settings: Settings, mut random: Random) -> Self {
        Self {
            policy: policy_head::new(&task, &settings, &mut random),
            critic: Trained::new(settings.new_critic(&task, &mut random), task.settings.optimizer)
                .with_target(task.settings.target),
            loss: CriticLoss::new(settings.loss, settings.asymmetry, &task.device),
            // A stream of its own, so that switching the blend on changes no other draw.
            blend: Blend::new(&task, settings.blend, random.fork()),
            task,
            settings,
            random,
            updates: 0,
        }
    }

    /// r + discount * (the ensemble's value of the next action + any entropy bonus), [1, B], and that action.
    fn target(&mut self, rows: &Transitions) -> (Tensor<2>, Tensor<3>) {
        let (action, bonus) = self.policy.choose_next(&rows.next_observation, &mut self.random);
        let value = |copy| self.settings.ensemble.value(copy, &rows.next_observation, action.clone(), &mut self.random);
        let value = prune(self.critic.targets().iter().map(value));
        (rows.bootstrap(bonus.into_iter().fold(value, Tensor::add)), action)
    }

    /// Every value of every member regresses on the one target.
    fn train_critic(
        &mut self,
        rows: &Transitions,
        (target, next_action): (Tensor<2>, Tensor<3>),
        progress: f32,
        report: &mut Report,
    ) {
        let (anchor, members) = (self.settings.anchor, self.settings.ensemble.members as f32);
        let (loss, values) =
            anchor.descend(&mut self.critic, (self.task.settings.rate_at(progress), progress), report, |critic| {
                let mut values = |observation, action: &Tensor<3>| {
                    critic.values(observation, Some(action.clone()), Some(&mut self.random))
                };
                let played = values(&rows.observation, &rows.action);
                let loss = rows.weighted_mean(self.loss.terms(played.clone() - target.clone())) * members;
                (loss, anchor.is_on().then(|| values(&rows.next_observation, &next_action)), played.inner())
            });
        report.record("critic_loss", loss);
        report.record("q_mean", values.clone().mean());

        let excess = values - target;
        if let Some(blend) = &mut self.blend {
            blend.note_error(excess.clone().abs().mean_dim(0).mean());
        }
        self.loss.conclude(excess, rows, report);
    }

    fn train_policy(&mut self, rows: &Transitions, rate: f32, report: &mut Report) {
        let value = |action, random: &mut Random| {
            self.settings.policy.value.of(&self.critic.online, &rows.observation, action, Some(random))
        };
        self.policy.improve(&rows.observation, &value, rate, &mut self.random, report);
    }
}

impl Agent for ActorCritic {
    fn update(&mut self, rows: &Transitions, progress: f32) -> Report {
        let (rate, mut report) = (self.task.settings.rate_at(progress), Report::default());
        let (mut target, next_action) = self.target(rows);
        if let Some(blend) = &mut self.blend {
            blend.train_value(rows, self.critic.target(), &self.settings.ensemble, rate, &mut report);
            target = blend.mix(rows, target, &mut report);
        }
        self.train_critic(rows, (target, next_action), progress, &mut report);
        self.updates += 1;
        if self.updates.is_multiple_of(self.settings.policy.period(self.task.settings.utd)) {
            self.train_policy(rows, rate, &mut report);
        }
        report
    }

    fn weights(&self) -> Unread {
        self.policy.weights()
    }

    fn probe(&self) -> Option<Probe> {
        let (choose, critic) = (self.policy.chooser(), self.critic.online.clone());
        Some(Probe::new(&self.task, move |task, observation, random| {
            let (action, bonus) = choose(observation, random);
            let values = critic.values(observation, Some(action.clone()), None);
            Prediction { actions: task.actions.column_of_units(&to_host(action)), values, bonus }
        }))
    }

    fn exchange(&mut self, archive: &mut Archive<'_>) -> Result<(), Invalid> {
        let Self { task: _, settings: _, policy, critic, loss, blend, random, updates } = self;
        policy.exchange(archive)?;
        critic.exchange("critic", archive)?;
        loss.exchange(archive)?;
        blend.iter_mut().try_for_each(|blend| blend.exchange(archive))?;
        archive.value("random", random)?;
        archive.value("updates", updates)
    }
}
