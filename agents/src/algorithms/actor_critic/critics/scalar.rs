//! Critics that each predict a number.

use burn::tensor::Tensor;
use covey_proto::Invalid;

use super::bac::Blend;
use super::{Critics, Predictor};
use crate::algorithms::actor_critic::Settings;
use crate::algorithms::actor_critic::policies::ActionSample;
use crate::base::settings::SharedSettings;
use crate::base::{DeviceMetrics, Random};
use crate::data::{AgentSpec, Transitions};
use crate::nn::{Inputs, StateVisitor};
use crate::optim::{TrainState, prune};
use crate::value::{Critic, CriticLoss};

pub struct ScalarCritics {
    shared: SharedSettings,
    settings: Settings,
    pub network: TrainState<Critic>,
    loss: CriticLoss,
    blend: Option<Blend>,
}

impl ScalarCritics {
    /// r + discount * (the ensemble's value of the next action + any entropy bonus), [1, B].
    pub fn target(&self, batch: &Transitions, next: &ActionSample, random: &mut Random) -> Tensor<2> {
        let value = |copy| self.settings.ensemble.value(copy, &batch.next_observation, next.action.clone(), random);
        let value = prune(self.network.targets().iter().map(value));
        batch.bootstrap(next.bonus().into_iter().fold(value, Tensor::add))
    }
}

impl Critics for ScalarCritics {
    fn new(spec: &AgentSpec, settings: &Settings, random: &mut Random) -> Self {
        let shared = spec.settings.clone();
        Self {
            network: TrainState::new(settings.new_critic(spec, random), shared.optimizer).with_target(shared.target),
            loss: CriticLoss::new(settings.loss, settings.asymmetry, &spec.device),
            // A stream of its own, so that switching the blend on changes no other draw.
            blend: Blend::new(spec, settings.blend, random.fork()),
            settings: settings.clone(),
            shared,
        }
    }

    /// Every value of every member regresses on the one target.
    fn train(
        &mut self,
        batch: &Transitions,
        next: ActionSample,
        progress: f32,
        random: &mut Random,
        metrics: &mut DeviceMetrics,
    ) {
        let learning_rate = self.shared.learning_rate_at(progress);
        let mut target = self.target(batch, &next, random);
        if let Some(blend) = &mut self.blend {
            blend.train_value(batch, self.network.target(), &self.settings.ensemble, learning_rate, metrics);
            target = blend.mix(batch, target, metrics);
        }
        let anchor = self.settings.anchor;
        let members = self.settings.ensemble.members as f32;
        let (loss, values) = anchor.gradient_step(&mut self.network, (learning_rate, progress), metrics, |critic| {
            let mut values =
                |observation, action: &Tensor<3>| critic.values(observation, Some(action.clone()), Some(random));
            let played = values(&batch.observation, &batch.action);
            let loss = batch.weighted_mean(self.loss.terms(played.clone() - target.clone())) * members;
            (loss, anchor.is_on().then(|| values(&batch.next_observation, &next.action)), played.inner())
        });
        metrics.record("critic_loss", loss);
        metrics.record("q_mean", values.clone().mean());

        let td_error = values - target;
        if let Some(blend) = &mut self.blend {
            blend.note_error(td_error.clone().abs().mean_dim(0).mean());
        }
        self.loss.conclude(td_error, batch, metrics);
    }

    fn value(&self, observation: &Inputs, action: Tensor<3>, _: Option<Tensor<2>>, random: &mut Random) -> Tensor<2> {
        self.settings.policy.value.of(&self.network.online, observation, action, Some(random))
    }

    fn predictor(&self, _: Option<Tensor<2>>) -> Predictor {
        let critic = self.network.online.clone();
        Box::new(move |observation, action| (critic.values(observation, Some(action), None), None))
    }

    fn visit_state(&mut self, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid> {
        let Self { shared: _, settings: _, network, loss, blend } = self;
        network.visit_state("critic", visitor)?;
        loss.visit_state(visitor)?;
        blend.iter_mut().try_for_each(|blend| blend.visit_state(visitor))
    }
}
