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
use crate::base::{DeviceMetrics, LazyWeights, Random};
use crate::data::{AgentSpec, Transitions};
use crate::nn::{Inputs, Network, StateVisitor};
use crate::optim::TrainState;
use tanh_gaussian::TanhGaussian;
use temperature::Temperature;

pub struct ActionSample {
    /// [1, B, A].
    pub action: Tensor<3>,
    /// If values include entropy.
    pub soft: Option<EntropyTerm>,
}

pub struct EntropyTerm {
    /// [1, 1].
    pub alpha: Tensor<2>,
    /// [1, B].
    pub log_prob: Tensor<2>,
}

impl ActionSample {
    pub fn plain(action: Tensor<3>) -> Self {
        Self { action, soft: None }
    }

    /// [1, B].
    pub fn bonus(&self) -> Option<Tensor<2>> {
        self.soft.as_ref().map(|soft| -(soft.alpha.clone() * soft.log_prob.clone()))
    }
}

pub type ActionSampler = Box<dyn Fn(&Inputs, &mut Random) -> ActionSample + Send>;

#[derive(Clone, Copy)]
pub struct PolicyLossInputs<'a> {
    pub batch: &'a Transitions,
    /// From an action to the value [1, B] that the policy maximizes.
    pub value: &'a dyn Fn(&Inputs, Tensor<3>, &mut Random) -> Tensor<2>,
    pub learning_rate: f32,
}

pub trait PolicyHead: Send {
    /// What a target bootstraps from.
    fn next_action(&mut self, observation: &Inputs, random: &mut Random) -> ActionSample;

    /// It follows a [`Self::next_action`] on the same rows.
    fn improve(&mut self, inputs: PolicyLossInputs<'_>, random: &mut Random, metrics: &mut DeviceMetrics);

    /// The weight of the entropy in values, if they include any.
    fn alpha(&self) -> Option<Tensor<2>> {
        None
    }

    /// A copy of the policy whose values the critic learns.
    fn chooser(&self) -> ActionSampler;

    fn weights(&self) -> LazyWeights;

    fn visit_state(&mut self, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid>;
}

pub fn new(spec: &AgentSpec, settings: &Settings, random: &mut Random) -> Box<dyn PolicyHead> {
    let spec = &spec.clone().with_hidden_at_most(&settings.policy.max_hidden);
    match settings.policy.kind {
        PolicyKind::Gaussian => Box::new(Soft {
            policy: trained(TanhGaussian::new(spec, random), spec, settings),
            temperature: Temperature::new(spec, settings.temperature),
            is_in_values: settings.temperature.in_target,
        }),
        PolicyKind::Deterministic => {
            Box::new(trained(Deterministic::new("policy", spec, settings.noise, random), spec, settings))
        }
        PolicyKind::NoiseFed => Box::new(noise_fed::Learner::new(spec, settings, random)),
        PolicyKind::Denoising => Box::new(denoising::Learner::new(spec, settings, random)),
        PolicyKind::Diffusion => Box::new(diffusion::Learner::new(spec, settings, random)),
    }
}

pub fn acting(spec: AgentSpec, settings: &Settings, random: Random) -> Box<dyn Policy> {
    let spec = spec.with_hidden_at_most(&settings.policy.max_hidden);
    match settings.policy.kind {
        PolicyKind::Gaussian => Acting::boxed(spec, random, TanhGaussian::new),
        PolicyKind::Deterministic => {
            Acting::boxed(spec, random, |spec, random| Deterministic::new("policy", spec, settings.noise, random))
        }
        PolicyKind::NoiseFed => {
            Acting::boxed(spec, random, |spec, random| noise_fed::NoiseFed::new(spec, settings.noise_fed, random))
        }
        PolicyKind::Denoising => {
            Acting::boxed(spec, random, |spec, random| denoising::Denoiser::new(spec, settings.denoising, random))
        }
        PolicyKind::Diffusion => {
            Acting::boxed(spec, random, |spec, random| diffusion::Noised::new(spec, settings, random))
        }
    }
}

/// With a target copy if it is to have one. That moves when the critics' does, which it counts in its own steps.
pub fn trained<N: Network>(policy: N, spec: &AgentSpec, settings: &Settings) -> TrainState<N> {
    let shared = &spec.settings;
    let own = &settings.policy;
    let is_lagged = own.target || own.kind == PolicyKind::Deterministic;
    let every = if is_lagged { shared.target.every_updates.div_ceil(own.period(shared.utd)) } else { 0 };
    TrainState::new(policy, shared.optimizer).with_target(TargetSettings::single(shared.target.polyak, every))
}

struct Soft {
    policy: TrainState<TanhGaussian>,
    temperature: Temperature,
    is_in_values: bool,
}

fn sample(policy: &TanhGaussian, alpha: Option<Tensor<2>>, observation: &Inputs, random: &mut Random) -> ActionSample {
    let (action, log_prob) = policy.sample(observation, random);
    ActionSample { action, soft: alpha.map(|alpha| EntropyTerm { alpha, log_prob }) }
}

/// mean(alpha * log-probability - value), all [1, B].
pub fn soft_loss(value: Tensor<2>, log_prob: Tensor<2>, alpha: Tensor<2>) -> Tensor<1> {
    (alpha * log_prob - value).mean()
}

impl PolicyHead for Soft {
    fn next_action(&mut self, observation: &Inputs, random: &mut Random) -> ActionSample {
        sample(self.policy.target(), self.alpha(), observation, random)
    }

    fn improve(
        &mut self,
        PolicyLossInputs { batch, value, learning_rate }: PolicyLossInputs<'_>,
        random: &mut Random,
        metrics: &mut DeviceMetrics,
    ) {
        let (loss, log_prob) = self.policy.gradient_step(learning_rate, |policy| {
            let (action, log_prob) = policy.sample(&batch.observation, random);
            let value = value(&batch.observation, action, random);
            (soft_loss(value, log_prob.clone(), self.temperature.alpha()), log_prob.inner())
        });
        metrics.record("policy_loss", loss);
        self.temperature.train(log_prob.mean().neg(), learning_rate, metrics);
    }

    fn alpha(&self) -> Option<Tensor<2>> {
        self.is_in_values.then(|| self.temperature.alpha())
    }

    fn chooser(&self) -> ActionSampler {
        let policy = self.policy.online.clone();
        let alpha = self.alpha();
        Box::new(move |observation, random| sample(&policy, alpha.clone(), observation, random))
    }

    fn weights(&self) -> LazyWeights {
        self.policy.online.lazy_weights()
    }

    fn visit_state(&mut self, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid> {
        self.policy.visit_state("policy", visitor)?;
        self.temperature.visit_state(visitor)
    }
}

impl PolicyHead for TrainState<Deterministic> {
    fn next_action(&mut self, observation: &Inputs, random: &mut Random) -> ActionSample {
        ActionSample::plain(self.online.noise.smooth(self.target().action(observation), random))
    }

    fn improve(
        &mut self,
        PolicyLossInputs { batch, value, learning_rate }: PolicyLossInputs<'_>,
        random: &mut Random,
        metrics: &mut DeviceMetrics,
    ) {
        let observation = &batch.observation;
        let (loss, ()) = self.gradient_step(learning_rate, |policy| {
            (value(observation, policy.action(observation), random).mean().neg(), ())
        });
        metrics.record("policy_loss", loss);
    }

    fn chooser(&self) -> ActionSampler {
        let policy = self.online.clone();
        Box::new(move |observation, _| ActionSample::plain(policy.action(observation)))
    }

    fn weights(&self) -> LazyWeights {
        self.online.lazy_weights()
    }

    fn visit_state(&mut self, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid> {
        TrainState::visit_state(self, "policy", visitor)
    }
}
