//! A policy that is a network fed with noise. It has no density, and can keep several peaks.
//!
//! From "PACER: A Fully Push-forward-based Distributional Reinforcement Learning Algorithm" (Bai et al.).

use burn::tensor::Tensor;
use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::tanh_gaussian::LOG_STD_RANGE;
use super::uniformity::Uniformity;
use super::{Choice, Chooser, Lesson, PolicyHead};
use crate::agent::{ActingRule, Mode, acting_noise};
use crate::algorithms::actor_critic;
use crate::base::settings::OrAuto;
use crate::base::{Random, Report, Unread, normals, to_host};
use crate::data::Task;
use crate::nn::{Archive, Array, Encoder, Function, GraphInputs, Init, Inputs, Mlp, Network, network_of};
use crate::onnx::Value;
use crate::optim::Trained;

#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Settings {
    inputs: OrAuto<usize>,
    gaussian: bool,
}

impl Settings {
    pub fn check(&self) -> Result<(), Invalid> {
        let inputs = self.inputs.0.unwrap_or(1);
        require!((1..=1024).contains(&inputs), "noise_fed.inputs is {inputs}; it must be 1 to 1024, or \"auto\"");
        Ok(())
    }
}

#[derive(Clone)]
pub struct NoiseFed {
    encoder: Encoder,
    mlp: Mlp,
    noise_width: usize,
    is_gaussian: bool,
}

network_of!(NoiseFed: encoder, mlp);

impl NoiseFed {
    pub fn new(task: &Task, settings: Settings, random: &mut Random) -> Self {
        let actions = task.actions.size();
        let noise_width = if settings.gaussian { actions } else { settings.inputs.0.unwrap_or(actions.max(5)) };
        let architecture =
            if settings.gaussian { task.architecture(0, 2 * actions) } else { task.architecture(noise_width, actions) };
        Self {
            encoder: task.encoder("policy", 1, Init::FanIn, random),
            mlp: Mlp::new("policy", &architecture, 1, Init::FanIn, random, &task.device),
            noise_width,
            is_gaussian: settings.gaussian,
        }
    }

    fn push_forward<T: Array>(&self, features: T, noise: T) -> T {
        if !self.is_gaussian {
            return T::joined(vec![features, noise]).through(&self.mlp).each(Function::Tanh);
        }
        let outputs = features.through(&self.mlp);
        let width = self.noise_width;
        let deviation = outputs.clone().part(width, width).clip(LOG_STD_RANGE.0, LOG_STD_RANGE.1).each(Function::Exp);
        (outputs.part(0, width) + deviation * noise).each(Function::Tanh)
    }

    /// [1, B * count, A].
    fn sample(&self, observation: &Inputs, count: usize, random: &mut Random) -> Tensor<3> {
        let features = self.encoder.forward(observation, None);
        let [_, rows, width] = features.dims();
        let noise = normals(rows * count, self.noise_width, random, &features.device());
        self.push_forward(features.repeat_rows(count, width), noise)
    }
}

/// It samples in evaluation too: with no noise it might act between two peaks.
impl ActingRule for NoiseFed {
    fn act(&self, task: &Task, observation: &Inputs, _: Mode, random: &mut Random) -> Vec<u8> {
        let noise = acting_noise(task, observation, self.noise_width, random);
        task.actions.column_of_units(&to_host(self.push_forward(self.encoder.forward(observation, None), noise)))
    }

    fn export<'g>(&self, observation: &GraphInputs<'g>) -> Value<'g> {
        self.push_forward(self.encoder.export(observation, None), observation.graph.noise(self.noise_width))
    }
}

pub struct Learner {
    policy: Trained<NoiseFed>,
    uniformity: Uniformity,
}

impl Learner {
    pub fn new(task: &Task, settings: &actor_critic::Settings, random: &mut Random) -> Self {
        let policy = super::trained(NoiseFed::new(task, settings.noise_fed, random), task, settings);
        Self { policy, uniformity: Uniformity::new(task, settings.uniformity) }
    }
}

impl PolicyHead for Learner {
    fn choose_next(&mut self, observation: &Inputs, random: &mut Random) -> Choice {
        Choice::plain(self.policy.target().sample(observation, 1, random))
    }

    fn improve(&mut self, Lesson { rows, value, rate }: Lesson<'_>, random: &mut Random, report: &mut Report) {
        let seen = &rows.observation;
        let samples = self.uniformity.samples();
        let (loss, distance) = self.policy.descend(rate, |policy| {
            let loss = value(seen, policy.sample(seen, 1, random), random).mean().neg();
            let distance =
                (samples > 0).then(|| self.uniformity.distance(policy.sample(seen, samples, random), random));
            let penalty = distance.clone().map(|distance| distance * self.uniformity.weight());
            (penalty.into_iter().fold(loss, Tensor::add), distance.map(Tensor::inner))
        });
        report.record("policy_loss", loss);
        if let Some(distance) = distance {
            self.uniformity.adapt(distance, rate, report);
        }
    }

    fn chooser(&self) -> Chooser {
        let policy = self.policy.online.clone();
        Box::new(move |observation, random| Choice::plain(policy.sample(observation, 1, random)))
    }

    fn weights(&self) -> Unread {
        self.policy.online.unread()
    }

    fn exchange(&mut self, archive: &mut Archive<'_>) -> Result<(), Invalid> {
        self.policy.exchange("policy", archive)?;
        self.uniformity.exchange(archive)
    }
}
