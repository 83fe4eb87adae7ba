//! A policy that denoises its action in a few steps, each of which is trained by itself.
//!
//! From "D2 Actor Critic: Diffusion Actor Meets Distributional Critic".

use burn::tensor::{Device, Tensor};
use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::soft::soft_loss;
use super::tanh_gaussian::{LOG_STD_RANGE, sample_squashed};
use super::temperature::Temperature;
use super::{ActionSample, ActionSampler, PolicyHead, PolicyLossInputs};
use crate::agent::{ActingRule, Mode, acting_noise};
use crate::algorithms::actor_critic;
use crate::base::settings::{not_negative, unit_interval};
use crate::base::{DeviceMetrics, LazyWeights, Random, indices_to_device, normals, to_device, to_host};
use crate::data::AgentSpec;
use crate::nn::{
    Architecture, Array, Encoder, Function, GraphInputs, Init, Inputs, Mlp, Network, StateVisitor, network_of,
};
use crate::onnx::Value;
use crate::optim::TrainState;

/// The lowest and highest noise levels, on actions before their tanh.
const LEVELS: [f32; 2] = [0.05, 2.0];
const FREQUENCIES: usize = 128;
const EMBEDDING: usize = 32;

#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Settings {
    levels: usize,
    training_levels: usize,
    steps: usize,
    own_actions: bool,
    extra_noise: f32,
    random_share: f32,
}

impl Settings {
    pub fn check(&self) -> Result<(), Invalid> {
        for (key, count) in [("levels", self.levels), ("training_levels", self.training_levels), ("steps", self.steps)]
        {
            require!((1..=100).contains(&count), "denoising.{key} is {count}; it must be 1 to 100");
        }
        not_negative("denoising.extra_noise", self.extra_noise)?;
        unit_interval("denoising.random_share", self.random_share)
    }
}

/// From the highest down, evenly spaced in their seventh roots.
fn levels(count: usize) -> impl Iterator<Item = f32> {
    let [low, high] = LEVELS.map(|level| level.powf(1.0 / 7.0));
    (0..count).map(move |index| (high + (low - high) * index as f32 / (count - 1).max(1) as f32).powi(7))
}

/// A level as the network takes it: the level, the factor of the input, that of the output, and then its waves.
fn describe(level: f32) -> Vec<f32> {
    let input = (level * level + 1.0).sqrt().recip();
    let phase = 250.0 * f64::from(level + 1e-5).ln();
    let angles = (0..FREQUENCIES).map(|index| phase * 1e4f64.powf(-(index as f64) / FREQUENCIES as f64));
    let waves = angles.clone().map(f64::cos).chain(angles.map(f64::sin)).map(|wave| wave as f32);
    [level, input, level * input].into_iter().chain(waves).collect()
}

#[derive(Clone)]
pub struct Denoiser {
    encoder: Encoder,
    embedding: Mlp,
    mlp: Mlp,
    settings: Settings,
    /// Each level's description: those for acting, then those for training.
    levels: Vec<Vec<f32>>,
}

network_of!(Denoiser: encoder, embedding, mlp);

impl Denoiser {
    pub fn new(spec: &AgentSpec, settings: Settings, random: &mut Random) -> Self {
        let actions = spec.actions.size();
        let main = Architecture { layer_norm: true, ..spec.architecture(actions + EMBEDDING, 2 * actions) };
        let embedding = Architecture { widths: vec![2 * FREQUENCIES, EMBEDDING], ..main.clone() };
        Self {
            encoder: spec.encoder("policy", 1, Init::FanIn, random),
            embedding: Mlp::new("policy.level", &embedding, 1, Init::FanIn, random, &spec.device),
            mlp: Mlp::new("policy", &main, 1, Init::FanIn, random, &spec.device),
            levels: levels(settings.levels).chain(levels(settings.training_levels)).map(describe).collect(),
            settings,
        }
    }

    fn actions(&self) -> usize {
        self.mlp.outputs() / 2
    }

    /// Descriptions with their waves embedded.
    fn embed<T: Array>(&self, described: T) -> T {
        T::cat(
            vec![described.clone().narrow(2, 0, 3), described.narrow(2, 3, 2 * FREQUENCIES).forward(&self.embedding)],
            2,
        )
    }

    /// The mean and log deviation of the clean action, from a `noisy` one and each row's embedded `level`.
    fn denoise<T: Array>(&self, features: T, noisy: T, level: T) -> (T, T) {
        let [input, output] = [1, 2].map(|index| level.clone().narrow(2, index, 1));
        let scaled = noisy * input.clone();
        let outputs = T::cat(vec![features, scaled.clone(), level.narrow(2, 3, EMBEDDING)], 2).forward(&self.mlp);
        let [correction, log_std] = [0, 1].map(|half| outputs.clone().narrow(2, half * self.actions(), self.actions()));
        (scaled * input + correction * output, log_std)
    }

    /// The action before its tanh, from standard normals. Each step adds noise of its own if it can `draw` some.
    fn chain<T: Array>(&self, features: T, start: T, mut draw: impl FnMut() -> Option<T>) -> T {
        self.levels[..self.settings.levels].iter().fold(start * LEVELS[1], |noisy, level| {
            let level = self.embed(noisy.constant(level)).broadcast_like(&noisy);
            let (mean, log_std) = self.denoise(features.clone(), noisy, level);
            let noise =
                draw().map(|draw| draw * log_std.clip(LOG_STD_RANGE.0, LOG_STD_RANGE.1).elementwise(Function::Exp));
            noise.into_iter().fold(mean, T::add)
        })
    }

    fn sample(&self, observation: &Inputs, random: &mut Random) -> Tensor<3> {
        let features = self.encoder.forward(observation, None);
        let rows = observation.batch_size();
        let device = features.device();
        let mut draw = || normals(rows, self.actions(), random, &device);
        self.chain(features, draw(), || Some(draw()))
    }

    /// One step from `clean` actions under noise of the levels with these indices: an action and its log-probability.
    fn retry(
        &self,
        observation: &Inputs,
        clean: Tensor<3>,
        levels: Vec<i64>,
        random: &mut Random,
    ) -> (Tensor<3>, Tensor<2>) {
        let (rows, device): (_, Device) = (levels.len(), clean.device());
        let table = to_device(self.levels.concat(), [1, self.levels.len(), self.levels[0].len()], &device);
        let level = self.embed(table).select(1, indices_to_device(levels, [rows], &device));
        let noisy = clean + level.clone().inner().narrow(2, 0, 1) * normals(rows, self.actions(), random, &device);
        let (mean, log_std) = self.denoise(self.encoder.forward(observation, None), noisy, level);
        sample_squashed(mean, log_std, random)
    }
}

/// In evaluation only its start is random.
impl ActingRule for Denoiser {
    fn act(&self, spec: &AgentSpec, observation: &Inputs, mode: Mode, random: &mut Random) -> Vec<u8> {
        if mode == Mode::Evaluate {
            let start = acting_noise(spec, observation, self.actions(), random);
            let action = self.chain(self.encoder.forward(observation, None), start, || None).tanh();
            return spec.actions.column_of_normalized(&to_host(action));
        }
        let mut actions = to_host(self.sample(observation, random).tanh());
        let own = self.settings;
        for row in actions.chunks_mut(self.actions()) {
            let is_random = random.uniform(0.0, 1.0) < own.random_share.into();
            for action in row {
                *action = if is_random {
                    random.uniform(-1.0, 1.0) as f32
                } else {
                    *action + own.extra_noise * random.normal() as f32
                };
            }
        }
        spec.actions.column_of_normalized(&actions)
    }

    fn export<'g>(&self, observation: &GraphInputs<'g>) -> Value<'g> {
        self.chain(self.encoder.export(observation, None), observation.graph.noise(self.actions()), || None).tanh()
    }
}

/// The inverse of tanh, kept finite at the bounds.
fn unsquash(action: Tensor<3>) -> Tensor<3> {
    let inside = action.clamp(-1.0 + 1e-5, 1.0 - 1e-5);
    (inside.clone().log1p() - inside.neg().log1p()) * 0.5
}

pub struct Learner {
    policy: TrainState<Denoiser>,
    temperature: Temperature,
    /// This update's next actions, before their tanh.
    own_actions: Option<Tensor<3>>,
}

impl Learner {
    pub fn new(spec: &AgentSpec, settings: &actor_critic::Settings, random: &mut Random) -> Self {
        let policy = super::train_state(Denoiser::new(spec, settings.denoising, random), spec, settings);
        Self { policy, temperature: Temperature::new(spec, settings.temperature), own_actions: None }
    }
}

impl PolicyHead for Learner {
    fn next_action(&mut self, observation: &Inputs, random: &mut Random) -> ActionSample {
        ActionSample::without_entropy(
            self.own_actions.insert(self.policy.target().sample(observation, random)).clone().tanh(),
        )
    }

    /// It learns to improve on replay's actions at the training levels, and on its own at the acting ones.
    fn train(
        &mut self,
        PolicyLossInputs { batch, value, learning_rate }: PolicyLossInputs<'_>,
        random: &mut Random,
        metrics: &mut DeviceMetrics,
    ) {
        let own = self.policy.online.settings;
        let played = unsquash(batch.action.clone());
        let (observation, clean) = match self.own_actions.take().filter(|_| own.own_actions) {
            Some(next) => (batch.observation.chain(&batch.next_observation), Tensor::cat(vec![played, next], 1)),
            None => (batch.observation.clone(), played),
        };
        for _ in 0..own.steps {
            let level = |row| {
                if row < batch.batch_size() {
                    own.levels + random.below(own.training_levels)
                } else {
                    random.below(own.levels)
                }
            };
            let levels = (0..observation.batch_size()).map(level).map(|level| level as i64).collect();
            let (loss, log_prob) = self.policy.gradient_step(learning_rate, |policy| {
                let (action, log_prob) = policy.retry(&observation, clean.clone(), levels, random);
                let value = value(&observation, action, random);
                (soft_loss(value, log_prob.clone(), self.temperature.alpha()), log_prob.inner())
            });
            metrics.record("policy_loss", loss);
            self.temperature.train(log_prob.mean().neg(), learning_rate, metrics);
        }
    }

    fn sampler(&self) -> ActionSampler {
        let policy = self.policy.online.clone();
        Box::new(move |observation, random| ActionSample::without_entropy(policy.sample(observation, random).tanh()))
    }

    fn weights(&self) -> LazyWeights {
        self.policy.online.lazy_weights()
    }

    fn visit_state(&mut self, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid> {
        self.policy.visit_state("policy", visitor)?;
        self.temperature.visit_state(visitor)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::algorithms::actor_critic::policies::tanh_gaussian::squash;
    use crate::testing::{assert_close, constant, gradient, random, spec, tensor};

    #[test]
    fn the_levels_and_their_factors_match_the_worked_numbers() {
        assert_close(tensor::<1>(&levels(5).collect::<Vec<_>>()[..]), &[2.0, 0.938850, 0.402099, 0.153190, 0.05]);
        assert_close(tensor::<1>(&levels(1).collect::<Vec<_>>()[..]), &[2.0]);
        assert_close(tensor::<1>(&describe(2.0)[1..3]), &[0.447214, 0.894427]);
        assert_close(tensor::<1>(&describe(0.05)[1..3]), &[0.998752, 0.049938]);
        assert!((to_host(unsquash(tensor([[[1.0]]])))[0] - 6.103).abs() < 0.002);
    }

    #[test]
    fn two_steps_with_a_fixed_correction_reach_the_worked_action() {
        let (spec, settings): (_, crate::algorithms::actor_critic::Settings) = spec("d2ac", "");
        let mut policy = Denoiser::new(&spec, settings.denoising, &mut random());
        policy.mlp = constant(&policy.mlp, tensor([[0.5, 0.5, 0.0, 0.0]]));
        let action = policy.chain(tensor::<3>([[[0.0; 3]]]), tensor([[[0.5; 2]]]), || None);
        assert_close(Tensor::cat(vec![action.clone(), action.tanh()], 2), &[0.670568, 0.670568, 0.585354, 0.585354]);
    }

    #[test]
    fn one_steps_loss_has_the_worked_gradient() {
        let loss = |both: Tensor<3>| {
            let (action, log_prob) = squash(both.clone().narrow(2, 0, 1), both.narrow(2, 1, 1), tensor([[[0.6]]]));
            assert_close(log_prob.clone().inner(), &[-0.165562]);
            soft_loss(-(action - 0.8).square().squeeze_dim(2), log_prob, tensor([[0.2]]))
        };
        assert_close(gradient(tensor([[[0.2, 0.5f32.ln()]]]), loss), &[-0.346608, -0.303982]);
    }
}
