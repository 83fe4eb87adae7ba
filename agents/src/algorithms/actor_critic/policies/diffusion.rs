//! A diffusion policy that is trained through its whole sampler, with the critics' gradient as a guide for each step.
//!
//! From "Enhanced DACER Algorithm with High Diffusion Efficiency" (DACERv2). Without the guide it is DACER, from
//! "Diffusion Actor-Critic with Entropy Regulator" (Wang et al.).

mod schedule;

use burn::tensor::Tensor;
use covey_kernels::Activation;
use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::temperature::Temperature;
use super::{ActionSample, ActionSampler, PolicyHead, PolicyLossInputs, mixture};
use crate::agent::{ActingRule, Mode, acting_noise};
use crate::algorithms::actor_critic;
use crate::base::settings::not_negative;
use crate::base::{DeviceMetrics, LazyWeights, Random, indices_to_device, normals, to_device, to_host};
use crate::data::AgentSpec;
use crate::nn::{
    Architecture, Array, Encoder, GraphInputs, Init, Inputs, Mlp, Network, StateVisitor, Weights, network_of,
};
use crate::onnx::Value;
use crate::optim::TrainState;
use schedule::{Step, WAVES, schedule};

/// Actions drawn in each state to estimate the entropy.
const ENTROPY_DRAWS: usize = 200;

#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Settings {
    pub steps: usize,
    guidance: f32,
    weigh_by_time: bool,
    normalize_guide: bool,
    clip_guide: bool,
    noise_scale: f32,
    entropy_every_updates: u64,
    entropy_states: usize,
}

impl Settings {
    pub fn check(&self) -> Result<(), Invalid> {
        let Self { steps, entropy_states: states, .. } = *self;
        require!((1..=100).contains(&steps), "diffusion.steps is {steps}; it must be 1 to 100");
        require!((1..=1024).contains(&states), "diffusion.entropy_states is {states}; it must be 1 to 1024");
        require!(self.entropy_every_updates > 0, "diffusion.entropy_every_updates is 0; it must be at least 1");
        not_negative("diffusion.guidance", self.guidance)?;
        not_negative("diffusion.noise_scale", self.noise_scale)
    }
}

#[derive(Clone)]
pub struct Sampler {
    encoder: Encoder,
    time: Mlp,
    mlp: Mlp,
    schedule: Vec<Step>,
}

network_of!(Sampler: encoder, time, mlp);

impl Sampler {
    fn new(spec: &AgentSpec, steps: usize, random: &mut Random) -> Self {
        let actions = spec.actions.size();
        let main = Architecture { activation: Activation::Mish, ..spec.architecture(actions + WAVES, actions) };
        let time = Architecture { widths: vec![WAVES, 2 * WAVES, WAVES], ..main.clone() };
        Self {
            encoder: spec.encoder("policy", 1, Init::FanIn, random),
            time: Mlp::new("policy.time", &time, 1, Init::FanIn, random, &spec.device),
            mlp: Mlp::new("policy", &main, 1, Init::FanIn, random, &spec.device),
            schedule: schedule(steps),
        }
    }

    fn noise_width(&self) -> usize {
        self.schedule.len() * self.mlp.outputs()
    }

    /// The noise in `action`, at the step whose `waves` these are.
    fn predict<T: Array>(&self, features: T, action: T, waves: T) -> T {
        let time = waves.forward(&self.time).broadcast_like(&action);
        T::cat(vec![features, action, time], 2).forward(&self.mlp)
    }

    /// The action, from all the normal draws that it takes. `visit` sees what each step is given, the noisiest first.
    fn chain<T: Array>(&self, features: T, noise: T, mut visit: impl FnMut(&T)) -> T {
        let draw = |index: usize| noise.clone().narrow(2, index * self.mlp.outputs(), self.mlp.outputs());
        self.schedule.iter().enumerate().rev().fold(draw(0), |action, (index, step)| {
            visit(&action);
            let next =
                step.advance(action.clone(), self.predict(features.clone(), action, noise.constant(&step.waves)));
            if index == 0 { next } else { next + draw(index) * step.shares[2] }
        })
    }

    /// With exploration noise of this `deviation` [1, 1] on top.
    fn explore(
        &self,
        features: Tensor<3>,
        deviation: Tensor<2>,
        random: &mut Random,
        visit: impl FnMut(&Tensor<3>),
    ) -> Tensor<3> {
        let rows = features.dims()[1];
        let device = features.device();
        let action = self.chain(features, normals(rows, self.noise_width(), random, &device), visit);
        (action + normals(rows, self.mlp.outputs(), random, &device) * deviation.unsqueeze()).clamp(-1.0, 1.0)
    }
}

/// The sampler with its exploration noise, whose size is learned.
#[derive(Clone)]
pub struct Noised {
    sampler: Sampler,
    log_alpha: Weights,
    scale: f32,
}

network_of!(Noised: sampler, log_alpha);

impl Noised {
    pub fn new(spec: &AgentSpec, settings: &actor_critic::Settings, random: &mut Random) -> Self {
        let Learner { policy, temperature, settings, .. } = Learner::new(spec, settings, random);
        Self { sampler: policy.online, log_alpha: temperature.log_alpha().clone(), scale: settings.noise_scale }
    }

    fn explore(&self, observation: &Inputs, random: &mut Random) -> Tensor<3> {
        let features = self.sampler.encoder.forward(observation, None);
        self.sampler.explore(features, self.log_alpha.values.clone().exp() * self.scale, random, |_| {})
    }
}

/// It is evaluated without the exploration noise, though the sampler itself is still random.
impl ActingRule for Noised {
    fn act(&self, spec: &AgentSpec, observation: &Inputs, mode: Mode, random: &mut Random) -> Vec<u8> {
        let sampler = &self.sampler;
        let action = match mode {
            Mode::Explore { .. } => self.explore(observation, random),
            Mode::Evaluate => {
                let noise = acting_noise(spec, observation, sampler.noise_width(), random);
                sampler.chain(sampler.encoder.forward(observation, None), noise, |_| {})
            }
        };
        spec.actions.column_of_normalized(&to_host(action))
    }

    fn export<'g>(&self, observation: &GraphInputs<'g>) -> Value<'g> {
        let noise = observation.graph.noise(self.sampler.noise_width());
        self.sampler.chain(self.sampler.encoder.export(observation, None), noise, |_| {})
    }
}

/// Noise points away from good actions, so the prediction is drawn towards minus the `slope` of their value.
fn guide_loss(predicted: Tensor<3>, slope: Tensor<3>, weights: Tensor<3>, normalize: bool) -> Tensor<1> {
    let guide = if normalize { slope.clone() / (slope.square().sum_dim(2).sqrt() + 1e-8) } else { slope };
    (predicted + guide * weights).square().sum_dim(2).mean()
}

pub struct Learner {
    settings: Settings,
    policy: TrainState<Sampler>,
    temperature: Temperature,
    /// In policy steps.
    entropy_period: u64,
    steps: u64,
}

impl Learner {
    pub fn new(spec: &AgentSpec, all: &actor_critic::Settings, random: &mut Random) -> Self {
        let settings = all.diffusion;
        Self {
            settings,
            policy: super::train_state(Sampler::new(spec, settings.steps, random), spec, all),
            temperature: Temperature::new(spec, all.temperature),
            entropy_period: settings.entropy_every_updates.div_ceil(all.policy.delay(spec.settings.utd)),
            steps: 0,
        }
    }

    fn noised(&self, sampler: &Sampler) -> Noised {
        Noised {
            sampler: sampler.clone(),
            log_alpha: self.temperature.log_alpha().clone(),
            scale: self.settings.noise_scale,
        }
    }

    /// For one step of each row's chain. `visited` [T, B, A] has what each step was given.
    fn guidance(
        &self,
        (sampler, features): (&Sampler, Tensor<3>),
        visited: Tensor<3>,
        inputs: PolicyLossInputs<'_>,
        random: &mut Random,
    ) -> Tensor<1> {
        let [steps, rows, width] = visited.dims();
        let device = visited.device();
        let own = self.settings;
        let drawn: Vec<usize> = (0..rows).map(|_| random.below(steps)).collect();
        let places = drawn.iter().enumerate().map(|(row, step)| ((steps - 1 - step) * rows + row) as i64).collect();
        let action = visited.reshape([1, steps * rows, width]).select(1, indices_to_device(places, [rows], &device));

        // The slope is a regression target, so it comes from a backward pass of its own.
        let at =
            if own.clip_guide { action.clone().clamp(-1.0, 1.0) } else { action.clone() }.autodiff().require_grad();
        let slope = at.grad(&(inputs.value)(&inputs.batch.observation, at.clone(), random).sum().backward());
        let of_row = || drawn.iter().map(|&step| &sampler.schedule[step]);
        let waves = to_device(of_row().flat_map(|step| step.waves).collect(), [1, rows, WAVES], &device);
        let weights = of_row().map(|step| if own.weigh_by_time { step.time_weight } else { 1.0 });
        let slope = slope.unwrap_or_else(|| action.zeros_like());
        let weights = to_device(weights.collect(), [1, rows, 1], &device);
        guide_loss(sampler.predict(features, action, waves), slope, weights, own.normalize_guide)
    }

    /// The mean over some states. It reads actions back from the device, so it is seldom done.
    fn entropy(&self, observation: &Inputs, random: &mut Random) -> f32 {
        let sampler = &self.policy.online;
        let states = self.settings.entropy_states.min(observation.batch_size());
        let features = sampler.encoder.forward(observation, None);
        let deviation = self.temperature.alpha() * self.settings.noise_scale;
        let of_state = |state| {
            let same = features.clone().narrow(1, state, 1).repeat_rows(ENTROPY_DRAWS, features.dims()[2]);
            let actions = to_host(sampler.explore(same, deviation.clone(), random, |_| {}));
            mixture::entropy(&actions, sampler.mlp.outputs(), random)
        };
        ((0..states).map(of_state).sum::<f64>() / states as f64) as f32
    }
}

impl PolicyHead for Learner {
    fn next_action(&mut self, observation: &Inputs, random: &mut Random) -> ActionSample {
        ActionSample::without_entropy(self.noised(self.policy.target()).explore(observation, random))
    }

    fn train(
        &mut self,
        inputs @ PolicyLossInputs { batch, value, learning_rate }: PolicyLossInputs<'_>,
        random: &mut Random,
        metrics: &mut DeviceMetrics,
    ) {
        let observation = &batch.observation;
        let own = self.settings;
        let (gradients, (loss, ())) = self.policy.gradients(|sampler| {
            let features = sampler.encoder.forward(observation, None);
            let mut visited = Vec::new();
            let deviation = self.temperature.alpha() * own.noise_scale;
            let action =
                sampler.explore(features.clone(), deviation, random, |given| visited.push(given.clone().inner()));
            let guidance = (own.guidance > 0.0)
                .then(|| self.guidance((sampler, features), Tensor::cat(visited, 0), inputs, random) * own.guidance);
            (guidance.into_iter().fold(value(observation, action, random).mean().neg(), Tensor::add), ())
        });
        self.policy.apply(gradients, learning_rate);
        if self.steps.is_multiple_of(self.entropy_period) {
            self.temperature.train(loss.full_like(self.entropy(observation, random)), learning_rate, metrics);
        }
        self.steps += 1;
        metrics.record("policy_loss", loss);
    }

    fn sampler(&self) -> ActionSampler {
        let policy = self.noised(&self.policy.online);
        Box::new(move |observation, random| ActionSample::without_entropy(policy.explore(observation, random)))
    }

    fn weights(&self) -> LazyWeights {
        self.noised(&self.policy.online).lazy_weights()
    }

    fn visit_state(&mut self, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid> {
        self.policy.visit_state("policy", visitor)?;
        self.temperature.visit_state(visitor)?;
        visitor.value("diffusion.steps", &mut self.steps)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, gradient, tensor};

    #[test]
    fn the_guide_has_the_worked_loss_whatever_the_slopes_size() {
        for size in [1.0, 1000.0] {
            let loss =
                |predicted| guide_loss(predicted, tensor::<3>([[[3.0, 4.0]]]) * size, tensor([[[0.364219]]]), true);
            assert_close(loss(tensor([[[0.1, -0.2]]])), &[0.109812]);
            assert_close(gradient(tensor([[[0.1, -0.2]]]), loss), &[0.637063, 0.182750]);
        }
    }

    #[test]
    fn a_prediction_that_satisfies_the_guide_leads_uphill() {
        let advance = |action, step: &Step| {
            let weight = || tensor([[[step.time_weight]]]);
            let best =
                gradient(tensor([[[0.0]]]), |predicted| guide_loss(predicted, tensor([[[1.0]]]), weight(), true))
                    * -0.5;
            step.advance(action, best)
        };
        assert_close(schedule(5).iter().rev().fold(tensor::<3>([[[0.0]]]), advance), &[1.0]);
    }
}
