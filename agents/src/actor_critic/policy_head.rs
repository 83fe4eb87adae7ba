//! The policy's side of the update: a Gaussian with an entropy bonus, or one action with a target copy.

use burn::tensor::Tensor;
use covey_proto::Invalid;

use super::settings::{PolicyKind, Settings};
use super::tanh_gaussian::TanhGaussian;
use super::temperature::Temperature;
use crate::algorithm::Task;
use crate::deterministic::Deterministic;
use crate::network::{Inputs, Network};
use crate::settings::TargetSettings;
use crate::trained::Trained;
use crate::{Archive, Random, Report, Unread};

/// An action [1, B, A] and, for a soft value, its entropy bonus [1, B].
pub type Choice = (Tensor<3>, Option<Tensor<2>>);
pub type Chooser = Box<dyn Fn(&Inputs, &mut Random) -> Choice + Send>;
/// From an action to the value [1, B] that the policy maximises.
pub type Valuer<'a> = &'a dyn Fn(Tensor<3>, &mut Random) -> Tensor<2>;

pub trait PolicyHead: Send {
    /// What a target bootstraps from.
    fn choose_next(&self, observation: &Inputs, random: &mut Random) -> Choice;

    fn improve(&mut self, observation: &Inputs, value: Valuer<'_>, rate: f32, random: &mut Random, report: &mut Report);

    /// A copy of the policy whose values the critic learns.
    fn chooser(&self) -> Chooser;

    fn weights(&self) -> Unread;

    fn exchange(&mut self, archive: &mut Archive<'_>) -> Result<(), Invalid>;
}

pub fn new(task: &Task, settings: &Settings, random: &mut Random) -> Box<dyn PolicyHead> {
    let (optimizer, target) = (task.settings.optimizer, task.settings.target);
    match settings.policy.kind {
        PolicyKind::Gaussian => Box::new(Soft {
            policy: Trained::new(TanhGaussian::new(task, random), optimizer),
            temperature: Temperature::new(task, settings.temperature),
        }),
        PolicyKind::Deterministic => {
            // Its target moves when the critics' does, which it counts in its own steps.
            let every = target.every_updates.div_ceil(settings.policy.period(task.settings.utd));
            let policy = Trained::new(Deterministic::new("policy", task, settings.noise, random), optimizer);
            Box::new(policy.with_target(TargetSettings::single(target.polyak, every)))
        }
    }
}

struct Soft {
    policy: Trained<TanhGaussian>,
    temperature: Temperature,
}

fn sample(policy: &TanhGaussian, alpha: Tensor<2>, observation: &Inputs, random: &mut Random) -> Choice {
    let (action, log_probability) = policy.sample(observation, random);
    (action, Some(-(alpha * log_probability)))
}

/// mean(alpha * log-probability - value), all [1, B].
pub fn soft_loss(value: Tensor<2>, log_probability: Tensor<2>, alpha: Tensor<2>) -> Tensor<1> {
    (alpha * log_probability - value).mean()
}

impl PolicyHead for Soft {
    fn choose_next(&self, observation: &Inputs, random: &mut Random) -> Choice {
        sample(&self.policy.online, self.temperature.alpha(), observation, random)
    }

    fn improve(
        &mut self,
        observation: &Inputs,
        value: Valuer<'_>,
        rate: f32,
        random: &mut Random,
        report: &mut Report,
    ) {
        let (loss, log_probability) = self.policy.descend(rate, |policy| {
            let (action, log_probability) = policy.sample(observation, random);
            (
                soft_loss(value(action, random), log_probability.clone(), self.temperature.alpha()),
                log_probability.inner(),
            )
        });
        report.record("policy_loss", loss);
        self.temperature.train(log_probability.mean().neg(), rate, report);
    }

    fn chooser(&self) -> Chooser {
        let (policy, alpha) = (self.policy.online.clone(), self.temperature.alpha());
        Box::new(move |observation, random| sample(&policy, alpha.clone(), observation, random))
    }

    fn weights(&self) -> Unread {
        self.policy.online.unread()
    }

    fn exchange(&mut self, archive: &mut Archive<'_>) -> Result<(), Invalid> {
        self.policy.exchange("policy", archive)?;
        self.temperature.exchange(archive)
    }
}

impl PolicyHead for Trained<Deterministic> {
    fn choose_next(&self, observation: &Inputs, random: &mut Random) -> Choice {
        (self.online.noise.smooth(self.target().action(observation), random), None)
    }

    fn improve(
        &mut self,
        observation: &Inputs,
        value: Valuer<'_>,
        rate: f32,
        random: &mut Random,
        report: &mut Report,
    ) {
        let (loss, ()) = self.descend(rate, |policy| (value(policy.action(observation), random).mean().neg(), ()));
        report.record("policy_loss", loss);
    }

    fn chooser(&self) -> Chooser {
        let policy = self.online.clone();
        Box::new(move |observation, _| (policy.action(observation), None))
    }

    fn weights(&self) -> Unread {
        self.online.unread()
    }

    fn exchange(&mut self, archive: &mut Archive<'_>) -> Result<(), Invalid> {
        Trained::exchange(self, "policy", archive)
    }
}
