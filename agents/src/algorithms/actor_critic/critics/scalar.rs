//! Critics that each predict a number.

use burn::tensor::Tensor;
use covey_proto::Invalid;

use super::bac::Blend;
use super::{Critics, Predictor};
use crate::algorithms::actor_critic::Settings;
use crate::algorithms::actor_critic::policies::Choice;
use crate::base::settings::SharedSettings;
use crate::base::{Random, Report};
use crate::data::{Task, Transitions};
use crate::nn::{Archive, Inputs};
use crate::optim::{Trained, prune};
use crate::value::{Critic, CriticLoss};

pub struct ScalarCritics {
    shared: SharedSettings,
    settings: Settings,
    pub network: Trained<Critic>,
    loss: CriticLoss,
    blend: Option<Blend>,
}

impl ScalarCritics {
    /// r + discount * (the ensemble's value of the next action + any entropy bonus), [1, B].
    pub fn target(&self, rows: &Transitions, next: &Choice, random: &mut Random) -> Tensor<2> {
        let value = |copy| self.settings.ensemble.value(copy, &rows.next_observation, next.action.clone(), random);
        let value = prune(self.network.targets().iter().map(value));
        rows.bootstrap(next.bonus().into_iter().fold(value, Tensor::add))
    }
}

impl Critics for ScalarCritics {
    fn new(task: &Task, settings: &Settings, random: &mut Random) -> Self {
        let shared = task.settings.clone();
        Self {
            network: Trained::new(settings.new_critic(task, random), shared.optimizer).with_target(shared.target),
            loss: CriticLoss::new(settings.loss, settings.asymmetry, &task.device),
            // A stream of its own, so that switching the blend on changes no other draw.
            blend: Blend::new(task, settings.blend, random.fork()),
            settings: settings.clone(),
            shared,
        }
    }

    /// Every value of every member regresses on the one target.
    fn train(&mut self, rows: &Transitions, next: Choice, progress: f32, random: &mut Random, report: &mut Report) {
        let rate = self.shared.rate_at(progress);
        let mut target = self.target(rows, &next, random);
        if let Some(blend) = &mut self.blend {
            blend.train_value(rows, self.network.target(), &self.settings.ensemble, rate, report);
            target = blend.mix(rows, target, report);
        }
        let anchor = self.settings.anchor;
        let members = self.settings.ensemble.members as f32;
        let (loss, values) = anchor.descend(&mut self.network, (rate, progress), report, |critic| {
            let mut values = |seen, action: &Tensor<3>| critic.values(seen, Some(action.clone()), Some(random));
            let played = values(&rows.observation, &rows.action);
            let loss = rows.weighted_mean(self.loss.terms(played.clone() - target.clone())) * members;
            (loss, anchor.is_on().then(|| values(&rows.next_observation, &next.action)), played.inner())
        });
        report.record("critic_loss", loss);
        report.record("q_mean", values.clone().mean());

        let excess = values - target;
        if let Some(blend) = &mut self.blend {
            blend.note_error(excess.clone().abs().mean_dim(0).mean());
        }
        self.loss.conclude(excess, rows, report);
    }

    fn value(&self, seen: &Inputs, action: Tensor<3>, _: Option<Tensor<2>>, random: &mut Random) -> Tensor<2> {
        self.settings.policy.value.of(&self.network.online, seen, action, Some(random))
    }

    fn predictor(&self, _: Option<Tensor<2>>) -> Predictor {
        let critic = self.network.online.clone();
        Box::new(move |seen, action| (critic.values(seen, Some(action), None), None))
    }

    fn exchange(&mut self, archive: &mut Archive<'_>) -> Result<(), Invalid> {
        let Self { shared: _, settings: _, network, loss, blend } = self;
        network.exchange("critic", archive)?;
        loss.exchange(archive)?;
        blend.iter_mut().try_for_each(|blend| blend.exchange(archive))
    }
}
