//! The actor-critic skeleton: a policy that maximises an ensemble's values.
//!
//! With its defaults this is "Soft Actor-Critic Algorithms and Applications" (Haarnoja et al.).

mod critics;
pub mod policies;
mod settings;
#[cfg(test)]
mod tests;

use covey_proto::Invalid;

use crate::agent::{Agent, Entry, Prediction, Probe, parts};
use crate::base::{ActionKind, Random, Report, Unread, to_host};
use crate::data::{Task, Transitions};
use crate::nn::{Archive, Inputs};
use critics::Critics;
use policies::{Lesson, PolicyHead};
pub use settings::Settings;

pub const SKELETON: Entry = Entry::of::<Settings>(
    &[ActionKind::Continuous],
    parts!["loss", "anchor", "pruning", "noise", "returns", "policies", "continuous", "actor-critic"],
);

pub struct ActorCritic<C> {
    task: Task,
    settings: Settings,
    policy: Box<dyn PolicyHead>,
    critics: C,
    random: Random,
    updates: u64,
}

impl<C: Critics> ActorCritic<C> {
    pub fn new(task: Task, settings: Settings, mut random: Random) -> Self {
        Self {
            policy: policies::new(&task, &settings, &mut random),
            critics: C::new(&task, &settings, &mut random),
            task,
            settings,
            random,
            updates: 0,
        }
    }

    fn train_policy(&mut self, rows: &Transitions, rate: f32, report: &mut Report) {
        let alpha = self.policy.alpha();
        let value =
            |seen: &Inputs, action, random: &mut Random| self.critics.value(seen, action, alpha.clone(), random);
        self.policy.improve(Lesson { rows, value: &value, rate }, &mut self.random, report);
    }
}

impl<C: Critics> Agent for ActorCritic<C> {
    fn update(&mut self, rows: &Transitions, progress: f32) -> Report {
        let shared = &self.task.settings;
        let policy = &self.settings.policy;
        let mut report = Report::default();
        let next = self.policy.choose_next(&rows.next_observation, &mut self.random);
        self.critics.train(rows, next, progress, &mut self.random, &mut report);
        self.updates += 1;
        if self.updates.is_multiple_of(policy.period(shared.utd)) {
            self.train_policy(rows, shared.rate_at(progress) * policy.rate_share, &mut report);
        }
        report
    }

    fn weights(&self) -> Unread {
        self.policy.weights()
    }

    fn probe(&self) -> Option<Probe> {
        let choose = self.policy.chooser();
        let predict = self.critics.predictor(self.policy.alpha());
        Some(Probe::new(&self.task, move |task, observation, random| {
            let choice = choose(observation, random);
            let (values, returns) = predict(observation, choice.action.clone());
            let bonus = choice.bonus();
            Prediction { actions: task.actions.column_of_units(&to_host(choice.action)), values, bonus, returns }
        }))
    }

    fn exchange(&mut self, archive: &mut Archive<'_>) -> Result<(), Invalid> {
        let Self { task: _, settings: _, policy, critics, random, updates } = self;
        policy.exchange(archive)?;
        critics.exchange(archive)?;
        archive.value("random", random)?;
        archive.value("updates", updates)
    }
}
