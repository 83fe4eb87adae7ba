//! The policy's side of the update. Here are its two plain forms: a Gaussian with an entropy bonus, and one action.

pub mod denoising;
pub mod diffusion;
mod mixture;
pub mod noise_fed;
pub mod tanh_gaussian;
pub mod temperature;
pub mod uniformity;

use burn::tensor::Tensor;
use covey_proto::Invalid;

use super::settings::{PolicyKind, Settings};
use crate::agent::{Acting, Deterministic, Policy};
use crate::base::settings::TargetSettings;
use crate::base::{Random, Report, Unread};
use crate::data::{Task, Transitions};
use crate::nn::{Archive, Inputs, Network};
use crate::optim::Trained;
use tanh_gaussian::TanhGaussian;
use temperature::Temperature;

pub struct Choice {
    /// [1, B, A].
    pub action: Tensor<3>,
    /// If values include entropy.
    pub soft: Option<Softness>,
}

pub struct Softness {
    /// [1, 1].
    pub alpha: Tensor<2>,
    /// [1, B].
    pub log_probability: Tensor<2>,
}

impl Choice {
    pub fn plain(action: Tensor<3>) -> Self {
        Self { action, soft: None }
    }

    /// [1, B].
    pub fn bonus(&self) -> Option<Tensor<2>> {
        self.soft.as_ref().map(|soft| -(soft.alpha.clone() * soft.log_probability.clone()))
    }
}

pub type Chooser = Box<dyn Fn(&Inputs, &mut Random) -> Choice + Send>;

#[derive(Clone, Copy)]
pub struct Lesson<'a> {
    pub rows: &'a Transitions,
    /// From an action to the value [1, B] that the policy maximises.
    pub value: &'a dyn Fn(&Inputs, Tensor<3>, &mut Random) -> Tensor<2>,
    pub rate: f32,
}

pub trait PolicyHead: Send {
    /// What a target bootstraps from.
    fn choose_next(&mut self, observation: &Inputs, random: &mut Random) -> Choice;

    /// It follows a [`Self::choose_next`] on the same rows.
    fn improve(&mut self, lesson: Lesson<'_>, random: &mut Random, report: &mut Report);

    /// The weight of the entropy in values, if they include any.
    fn alpha(&self) -> Option<Tensor<2>> {
        None
    }

    /// A copy of the policy whose values the critic learns.
    fn chooser(&self) -> Chooser;

    fn weights(&self) -> Unread;

    fn exchange(&mut self, archive: &mut Archive<'_>) -> Result<(), Invalid>;
}

pub fn new(task: &Task, settings: &Settings, random: &mut Random) -> Box<dyn PolicyHead> {
    let task = &task.clone().with_hidden_at_most(&settings.policy.max_hidden);
    match settings.policy.kind {
        PolicyKind::Gaussian => Box::new(Soft {
            policy: trained(TanhGaussian::new(task, random), task, settings),
            temperature: Temperature::new(task, settings.temperature),
            is_in_values: settings.temperature.in_target,
        }),
        PolicyKind::Deterministic => {
            Box::new(trained(Deterministic::new("policy", task, settings.noise, random), task, settings))
        }
        PolicyKind::NoiseFed => Box::new(noise_fed::Learner::new(task, settings, random)),
        PolicyKind::Denoising => Box::new(denoising::Learner::new(task, settings, random)),
        PolicyKind::Diffusion => Box::new(diffusion::Learner::new(task, settings, random)),
    }
}

pub fn acting(task: Task, settings: &Settings, random: Random) -> Box<dyn Policy> {
    let task = task.with_hidden_at_most(&settings.policy.max_hidden);
    match settings.policy.kind {
        PolicyKind::Gaussian => Acting::boxed(task, random, TanhGaussian::new),
        PolicyKind::Deterministic => {
            Acting::boxed(task, random, |task, random| Deterministic::new("policy", task, settings.noise, random))
        }
        PolicyKind::NoiseFed => {
            Acting::boxed(task, random, |task, random| noise_fed::NoiseFed::new(task, settings.noise_fed, random))
        }
        PolicyKind::Denoising => {
            Acting::boxed(task, random, |task, random| denoising::Denoiser::new(task, settings.denoising, random))
        }
        PolicyKind::Diffusion => {
            Acting::boxed(task, random, |task, random| diffusion::Noised::new(task, settings, random))
        }
    }
}

/// With a target copy if it is to have one. That moves when the critics' does, which it counts in its own steps.
pub fn trained<N: Network>(policy: N, task: &Task, settings: &Settings) -> Trained<N> {
    let shared = &task.settings;
    let own = &settings.policy;
    let is_lagged = own.target || own.kind == PolicyKind::Deterministic;
    let every = if is_lagged { shared.target.every_updates.div_ceil(own.period(shared.utd)) } else { 0 };
    Trained::new(policy, shared.optimizer).with_target(TargetSettings::single(shared.target.polyak, every))
}

struct Soft {
    policy: Trained<TanhGaussian>,
    temperature: Temperature,
    is_in_values: bool,
}

fn sample(policy: &TanhGaussian, alpha: Option<Tensor<2>>, observation: &Inputs, random: &mut Random) -> Choice {
    let (action, log_probability) = policy.sample(observation, random);
    Choice { action, soft: alpha.map(|alpha| Softness { alpha, log_probability }) }
}

/// mean(alpha * log-probability - value), all [1, B].
pub fn soft_loss(value: Tensor<2>, log_probability: Tensor<2>, alpha: Tensor<2>) -> Tensor<1> {
    (alpha * log_probability - value).mean()
}

impl PolicyHead for Soft {
    fn choose_next(&mut self, observation: &Inputs, random: &mut Random) -> Choice {
        sample(self.policy.target(), self.alpha(), observation, random)
    }

    fn improve(&mut self, Lesson { rows, value, rate }: Lesson<'_>, random: &mut Random, report: &mut Report) {
        let (loss, log_probability) = self.policy.descend(rate, |policy| {
            let (action, log_probability) = policy.sample(&rows.observation, random);
            let value = value(&rows.observation, action, random);
            (soft_loss(value, log_probability.clone(), self.temperature.alpha()), log_probability.inner())
        });
        report.record("policy_loss", loss);
        self.temperature.train(log_probability.mean().neg(), rate, report);
    }

    fn alpha(&self) -> Option<Tensor<2>> {
        self.is_in_values.then(|| self.temperature.alpha())
    }

    fn chooser(&self) -> Chooser {
        let policy = self.policy.online.clone();
        let alpha = self.alpha();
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
    fn choose_next(&mut self, observation: &Inputs, random: &mut Random) -> Choice {
        Choice::plain(self.online.noise.smooth(self.target().action(observation), random))
    }

    fn improve(&mut self, Lesson { rows, value, rate }: Lesson<'_>, random: &mut Random, report: &mut Report) {
        let seen = &rows.observation;
        let (loss, ()) = self.descend(rate, |policy| (value(seen, policy.action(seen), random).mean().neg(), ()));
        report.record("policy_loss", loss);
    }

    fn chooser(&self) -> Chooser {
        let policy = self.online.clone();
        Box::new(move |observation, _| Choice::plain(policy.action(observation)))
    }

    fn weights(&self) -> Unread {
        self.online.unread()
    }

    fn exchange(&mut self, archive: &mut Archive<'_>) -> Result<(), Invalid> {
        Trained::exchange(self, "policy", archive)
    }
}
