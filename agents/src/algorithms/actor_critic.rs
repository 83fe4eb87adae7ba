//! The actor-critic family: a policy that maximizes an ensemble's values.
//!
//! With its defaults this is "Soft Actor-Critic Algorithms and Applications" (Haarnoja et al.).

mod critics;
pub mod policies;
mod settings;
#[cfg(test)]
mod tests;

use covey_proto::Invalid;

use crate::agent::{Agent, Family, Prediction, Probe, parts};
use crate::base::{ActionKind, DeviceMetrics, LazyWeights, Random, to_host};
use crate::data::{AgentSpec, Transitions};
use crate::nn::{Inputs, StateVisitor};
use critics::Critics;
use policies::{PolicyHead, PolicyLossInputs};
pub use settings::Settings;

pub const FAMILY: Family = Family::of::<Settings>(
    &[ActionKind::Continuous],
    parts!["loss", "anchor", "pruning", "noise", "returns", "policies", "continuous", "actor-critic"],
);

pub struct ActorCritic<C> {
    spec: AgentSpec,
    settings: Settings,
    policy: Box<dyn PolicyHead>,
    critics: C,
    random: Random,
    updates: u64,
}

impl<C: Critics> ActorCritic<C> {
    pub fn new(spec: AgentSpec, settings: Settings, mut random: Random) -> Self {
        Self {
            policy: policies::new(&spec, &settings, &mut random),
            critics: C::new(&spec, &settings, &mut random),
            spec,
            settings,
            random,
            updates: 0,
        }
    }

    fn train_policy(&mut self, batch: &Transitions, learning_rate: f32, metrics: &mut DeviceMetrics) {
        let alpha = self.policy.alpha();
        let value = |observation: &Inputs, action, random: &mut Random| {
            self.critics.value(observation, action, alpha.clone(), random)
        };
        self.policy.improve(PolicyLossInputs { batch, value: &value, learning_rate }, &mut self.random, metrics);
    }
}

impl<C: Critics> Agent for ActorCritic<C> {
    fn update(&mut self, batch: &Transitions, progress: f32) -> DeviceMetrics {
        let shared = &self.spec.settings;
        let policy = &self.settings.policy;
        let mut metrics = DeviceMetrics::default();
        let next = self.policy.next_action(&batch.next_observation, &mut self.random);
        self.critics.train(batch, next, progress, &mut self.random, &mut metrics);
        self.updates += 1;
        if self.updates.is_multiple_of(policy.period(shared.utd)) {
            self.train_policy(batch, shared.learning_rate_at(progress) * policy.rate_share, &mut metrics);
        }
        metrics
    }

    fn weights(&self) -> LazyWeights {
        self.policy.weights()
    }

    fn probe(&self) -> Option<Probe> {
        let choose = self.policy.chooser();
        let predict = self.critics.predictor(self.policy.alpha());
        Some(Probe::new(&self.spec, move |spec, observation, random| {
            let choice = choose(observation, random);
            let (values, returns) = predict(observation, choice.action.clone());
            let bonus = choice.bonus();
            Prediction { actions: spec.actions.column_of_normalized(&to_host(choice.action)), values, bonus, returns }
        }))
    }

    fn exchange(&mut self, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid> {
        let Self { spec: _, settings: _, policy, critics, random, updates } = self;
        policy.visit_state(visitor)?;
        critics.visit_state(visitor)?;
        visitor.value("random", random)?;
        visitor.value("updates", updates)
    }
}
