//! An ensemble of models of the environment. Each member predicts a Gaussian over what a step changes and earns.
//!
//! ```text
//! target   t    = (s' - s, r)
//! loss     L    = Σ_members mean ((μ(s, a) - t)² exp(-v(s, a)) + v(s, a))       v is the log variance
//! sample   t̂    = μ + exp(v / 2) ε,   ε ~ N(0, I),   from a random member for each row
//! ```
//!
//! Inputs and targets are standardized, so that the bounds on v suit any units. MBPO standardizes only the inputs.
//!
//! A step is terminal if s' is outside the bounds that the settings give. Without bounds, a second ensemble learns the
//! chance of that from (s', a), by cross-entropy.

use burn::tensor::{Device, Tensor, activation};
use covey_proto::Invalid;
use covey_proto::v1::Moments;

use super::settings::ModelSettings;
use crate::base::settings::OptimizerSettings;
use crate::base::{Random, indices_to_device, normals, to_device, to_host};
use crate::data::{AgentSpec, Transitions};
use crate::nn::{Architecture, Init, Inputs, Mlp, StateVisitor, network_of};
use crate::optim::TrainState;

/// The log variance is held softly between these.
const LOG_VARIANCE_RANGE: (f32, f32) = (-10.0, 0.5);

/// Steps in the environment's own units, but for actions in [-1, 1]. Each tensor is [1, B, any].
#[derive(Clone)]
pub struct Steps {
    pub observation: Tensor<3>,
    pub action: Tensor<3>,
    pub reward: Tensor<3>,
    pub next_observation: Tensor<3>,
    /// 1 for a step that reached a terminal state, and otherwise 0.
    pub is_terminal: Tensor<3>,
}

impl Steps {
    pub fn of(batch: &Transitions) -> Self {
        let vector = |inputs: &Inputs| inputs.vector.clone().expect("the settings refuse an observation with an image");
        let raw = batch.raw.as_deref();
        Self {
            observation: vector(raw.map_or(&batch.observation, |raw| &raw.observation)),
            action: batch.action.clone(),
            reward: (batch.reward.clone() * batch.scale.unit as f32 + batch.scale.center as f32).unsqueeze_dim(2),
            next_observation: vector(raw.map_or(&batch.next_observation, |raw| &raw.next_observation)),
            is_terminal: batch.discount.clone().equal_scalar(0.0).float().unsqueeze_dim(2),
        }
    }

    pub fn count(&self) -> usize {
        self.reward.dims()[1]
    }

    pub fn select(&self, rows: &[usize]) -> Self {
        self.zip(self, |column, _| select_rows(column, rows))
    }

    /// Combines each of these tensors with its match in `other`.
    pub fn zip(&self, other: &Self, combine: impl Fn(Tensor<3>, Tensor<3>) -> Tensor<3>) -> Self {
        Self {
            observation: combine(self.observation.clone(), other.observation.clone()),
            action: combine(self.action.clone(), other.action.clone()),
            reward: combine(self.reward.clone(), other.reward.clone()),
            next_observation: combine(self.next_observation.clone(), other.next_observation.clone()),
            is_terminal: combine(self.is_terminal.clone(), other.is_terminal.clone()),
        }
    }

    pub fn inputs(&self) -> Tensor<3> {
        Tensor::cat(vec![self.observation.clone(), self.action.clone()], 2)
    }

    pub fn targets(&self) -> Tensor<3> {
        Tensor::cat(vec![self.next_observation.clone() - self.observation.clone(), self.reward.clone()], 2)
    }
}

fn select_rows(column: Tensor<3>, rows: &[usize]) -> Tensor<3> {
    let indices = indices_to_device(rows.iter().map(|&row| row as i64).collect(), [rows.len()], &column.device());
    column.select(1, indices)
}

/// Deals the rows of [1, M * B, any] out to the members, as [M, B, any].
fn dealt(column: Tensor<3>, members: usize) -> Tensor<3> {
    let [_, rows, width] = column.dims();
    column.reshape([members, rows / members, width])
}

/// The mean and the standard deviation of each column, [1, 1, width].
struct Statistics {
    mean: Tensor<3>,
    std: Tensor<3>,
}

impl Statistics {
    fn neutral(width: usize, device: &Device) -> Self {
        Self { mean: Tensor::zeros([1, 1, width], device), std: Tensor::ones([1, 1, width], device) }
    }

    fn of(rows: Tensor<3>) -> Self {
        let device = rows.device();
        let width = rows.dims()[2];
        let values = to_host(rows);
        let column = |index: usize| Moments::of(values[index..].iter().step_by(width).map(|&value| f64::from(value)));
        let (means, stds) = (0..width).map(column).map(|moments| (moments.mean as f32, moments.std() as f32)).unzip();
        Self { mean: to_device(means, [1, 1, width], &device), std: to_device(stds, [1, 1, width], &device) }
    }

    /// A constant column is divided by 1.
    fn standardize(&self, rows: Tensor<3>) -> Tensor<3> {
        (rows - self.mean.clone()) / (self.std.clone() + self.std.clone().equal_scalar(0.0).float())
    }

    /// A constant column gets its constant, whatever was predicted.
    fn restore(&self, rows: Tensor<3>) -> Tensor<3> {
        rows * self.std.clone() + self.mean.clone()
    }
}

#[derive(Clone)]
pub struct Models {
    /// The layers that give the means, followed by the raw log variances.
    pub transition: Mlp,
    /// The layers that give the logit of a terminal state, unless bounds decide that.
    termination: Option<Mlp>,
}

network_of!(Models: transition, termination);

pub struct Dynamics {
    pub models: TrainState<Models>,
    inputs: Statistics,
    targets: Statistics,
    /// The lowest and highest value of each element in an observation that is not terminal, [1, 1, O].
    alive_bounds: Option<[Tensor<3>; 2]>,
    /// Whether any step of the last fit was terminal. It is `None` before the first fit.
    has_terminals: Option<bool>,
}

/// Steps as the models learn from them. Each tensor is [1 or M, B, any].
pub struct Examples {
    inputs: Tensor<3>,
    targets: Tensor<3>,
    /// The inputs and the labels of the termination models, if those are to learn.
    terminals: Option<[Tensor<3>; 2]>,
}

impl Examples {
    /// These rows, in an equal part for each of `groups`.
    pub fn select(&self, rows: &[usize], groups: usize) -> Self {
        let select = |column: &Tensor<3>| dealt(select_rows(column.clone(), rows), groups);
        Self {
            inputs: select(&self.inputs),
            targets: select(&self.targets),
            terminals: self.terminals.as_ref().map(|pair| pair.each_ref().map(select)),
        }
    }
}

impl Models {
    /// The mean and the log variance, [M, B, O + 1] each.
    fn gaussian(&self, inputs: Tensor<3>) -> (Tensor<3>, Tensor<3>) {
        let output = self.transition.forward(inputs);
        let width = output.dims()[2] / 2;
        (output.clone().narrow(2, 0, width), bounded_log_variance(output.narrow(2, width, width)))
    }

    pub fn loss(&self, examples: &Examples) -> Tensor<1> {
        let (mean, log_variance) = self.gaussian(examples.inputs.clone());
        let loss = gaussian_loss(mean, log_variance, examples.targets.clone());
        match self.termination_errors(examples) {
            Some(errors) => loss + errors.sum(),
            None => loss,
        }
    }

    /// For each member, the geometric mean over outputs of its mean squared errors and of any cross-entropy. A plain
    /// mean would follow only the noisiest output, such as a reward for a terminal state.
    pub fn errors(&self, examples: &Examples) -> Vec<f32> {
        let (mean, _) = self.gaussian(examples.inputs.clone());
        let squared_errors = (mean - examples.targets.clone()).square().mean_dim(1);
        let errors = std::iter::once(squared_errors).chain(self.termination_errors(examples)).collect();
        let least_variance = LOG_VARIANCE_RANGE.0.exp();
        to_host((Tensor::cat(errors, 2) + least_variance).log().mean_dim(2).exp())
    }

    /// Each member's mean cross-entropy, [M, 1, 1].
    fn termination_errors(&self, examples: &Examples) -> Option<Tensor<3>> {
        let [inputs, labels] = examples.terminals.clone()?;
        let logits = self.termination.as_ref()?.forward(inputs);
        Some((softplus(logits.clone()) - logits * labels).mean_dim(1))
    }
}

/// log(1 + exp(x)), in a form that cannot overflow.
fn softplus(x: Tensor<3>) -> Tensor<3> {
    let size = x.clone().abs();
    (x + size.clone()) * 0.5 + size.neg().exp().log1p()
}

pub fn bounded_log_variance(raw: Tensor<3>) -> Tensor<3> {
    let (lowest, highest) = LOG_VARIANCE_RANGE;
    let capped = softplus(raw.neg() + highest).neg() + highest;
    softplus(capped - lowest) + lowest
}

pub fn gaussian_loss(mean: Tensor<3>, log_variance: Tensor<3>, target: Tensor<3>) -> Tensor<1> {
    let members = mean.dims()[0] as f32;
    ((mean - target).square() * log_variance.clone().neg().exp() + log_variance).mean() * members
}

pub fn gaussian_sample(mean: Tensor<3>, log_variance: Tensor<3>, noise: Tensor<3>) -> Tensor<3> {
    mean + (log_variance * 0.5).exp() * noise
}

impl Dynamics {
    pub fn new(spec: &AgentSpec, settings: &ModelSettings, random: &mut Random) -> Self {
        let device = &spec.device;
        let width = spec.observations.vector_width();
        let input_width = width + spec.actions.size();
        let mut ensemble = |name: &str, outputs: usize| {
            let widths = [&[input_width], &settings.hidden[..], &[outputs]].concat();
            let architecture = Architecture::new(widths, settings.activation, spec.settings.precision);
            Mlp::new(name, &architecture, settings.members, Init::FanIn, random, device)
        };
        let models = Models {
            transition: ensemble("model", 2 * (width + 1)),
            termination: (!settings.has_bounds()).then(|| ensemble("termination", 1)),
        };
        let padded = |bounds: &[f32], unbounded: f32| {
            let values = bounds.iter().copied().chain(std::iter::repeat(unbounded)).take(width);
            to_device(values.collect(), [1, 1, width], device)
        };
        let alive_bounds =
            [padded(&settings.alive_low, f32::NEG_INFINITY), padded(&settings.alive_high, f32::INFINITY)];
        Self {
            models: TrainState::new(models, OptimizerSettings::ADAM),
            inputs: Statistics::neutral(input_width, device),
            targets: Statistics::neutral(width + 1, device),
            alive_bounds: settings.has_bounds().then_some(alive_bounds),
            has_terminals: None,
        }
    }

    pub fn is_fitted(&self) -> bool {
        self.has_terminals.is_some()
    }

    /// Takes its statistics from these steps, and gives them as examples to learn from.
    pub fn adopt(&mut self, steps: &Steps) -> Examples {
        self.inputs = Statistics::of(steps.inputs());
        self.targets = Statistics::of(steps.targets());
        self.has_terminals = Some(to_host(steps.is_terminal.clone().sum())[0] > 0.0);
        let arrivals = || self.arrivals(steps.next_observation.clone(), steps.action.clone());
        Examples {
            inputs: self.inputs.standardize(steps.inputs()),
            targets: self.targets.standardize(steps.targets()),
            terminals: self.termination().map(|_| [arrivals(), steps.is_terminal.clone()]),
        }
    }

    /// The termination models, if there is anything for them to learn.
    fn termination(&self) -> Option<&Mlp> {
        self.models.online.termination.as_ref().filter(|_| self.has_terminals == Some(true))
    }

    /// The inputs of the termination models.
    fn arrivals(&self, next_observation: Tensor<3>, action: Tensor<3>) -> Tensor<3> {
        self.inputs.standardize(Tensor::cat(vec![next_observation, action], 2))
    }

    /// Imagines what each action leads to.
    pub fn step(&self, observation: Tensor<3>, action: Tensor<3>, random: &mut Random) -> Steps {
        let [_, batch_size, width] = observation.dims();
        let device = observation.device();
        let deal = Deal::new(batch_size, self.models.online.transition.weights.members(), random);
        let inputs = self.inputs.standardize(Tensor::cat(vec![observation.clone(), action.clone()], 2));
        let (mean, log_variance) = self.models.online.gaussian(deal.out(inputs));
        let noise = normals(batch_size, width + 1, random, &device);
        let outcome = self.targets.restore(gaussian_sample(deal.back(mean), deal.back(log_variance), noise));
        let next_observation = observation.clone() + outcome.clone().narrow(2, 0, width);

        let is_terminal = if let Some([low, high]) = self.alive_bounds.clone() {
            let margin = (next_observation.clone() - low).min_pair(high - next_observation.clone());
            margin.min_dim(2).lower_scalar(0.0).float()
        } else if let Some(termination) = self.termination() {
            let logits = termination.forward(deal.out(self.arrivals(next_observation.clone(), action.clone())));
            let draws = (0..batch_size).map(|_| random.uniform(0.0, 1.0) as f32).collect();
            to_device(draws, [1, batch_size, 1], &device).lower(activation::sigmoid(deal.back(logits))).float()
        } else {
            Tensor::zeros([1, batch_size, 1], &device)
        };
        Steps { observation, action, reward: outcome.narrow(2, width, 1), next_observation, is_terminal }
    }

    pub fn visit_state(&mut self, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid> {
        let Self { models, inputs, targets, alive_bounds: _, has_terminals } = self;
        models.visit_state("model", visitor)?;
        for (name, statistics) in [("inputs", inputs), ("targets", targets)] {
            visitor.tensor(&format!("model.{name}.mean"), &mut statistics.mean)?;
            visitor.tensor(&format!("model.{name}.std"), &mut statistics.std)?;
        }
        visitor.value("model.has_terminals", has_terminals)
    }
}

/// A random member for each row. Members get equally many rows, so that they run together and no row runs twice.
struct Deal {
    members: usize,
    /// The row in each member's places. The places that are left over hold row 0.
    rows: Vec<usize>,
    /// The place of each row.
    places: Vec<usize>,
}

impl Deal {
    fn new(batch_size: usize, members: usize, random: &mut Random) -> Self {
        let mut rows = vec![0; batch_size.next_multiple_of(members)];
        let places = random.sample_without_replacement(rows.len(), batch_size);
        places.iter().enumerate().for_each(|(row, &place)| rows[place] = row);
        Self { members, rows, places }
    }

    /// Maps [1, B, any] to [M, about B / M, any].
    fn out(&self, column: Tensor<3>) -> Tensor<3> {
        dealt(select_rows(column, &self.rows), self.members)
    }

    /// The inverse of [`Self::out`].
    fn back(&self, column: Tensor<3>) -> Tensor<3> {
        let width = column.dims()[2];
        select_rows(column.reshape([1, self.rows.len(), width]), &self.places)
    }
}
