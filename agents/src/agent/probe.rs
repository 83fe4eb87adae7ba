//! What a critic predicts for the policy whose values it is learning, to hold against what that policy earns.

use burn::tensor::Tensor;

use crate::base::{Random, to_host};
use crate::data::{AgentSpec, Normalizer};
use crate::nn::Inputs;
use crate::value::distributional::ReturnDistribution;

/// A copy of an agent's networks at one moment.
pub struct Probe {
    spec: AgentSpec,
    predict: Box<Predict>,
}

type Predict = dyn Fn(&AgentSpec, &Inputs, &mut Random) -> Prediction + Send;

pub(crate) struct Prediction {
    /// The action column.
    pub actions: Vec<u8>,
    /// Each member's value of that action, [M, B].
    pub values: Tensor<2>,
    /// What the critic's targets add for choosing it, [1, B]: the entropy bonus.
    pub bonus: Option<Tensor<2>>,
    /// Behind `values`, if the critic predicts a distribution.
    pub returns: Option<ReturnDistribution>,
}

impl Prediction {
    /// Of the action with the best mean of `values` [M, B, A].
    pub fn greedy(spec: &AgentSpec, values: Tensor<3>) -> Self {
        let [members, rows, _] = values.dims();
        let best = values.clone().mean_dim(0).argmax(2);
        let actions =
            spec.actions.column_of_indices(to_host(best.clone().float()).into_iter().map(|index| index as usize));
        Self {
            actions,
            values: values.gather(2, best.expand([members, rows, 1])).squeeze_dim(2),
            bonus: None,
            returns: None,
        }
    }
}

/// One row of a [`Prediction`].
#[derive(Debug, Clone, Copy)]
pub struct Predicted {
    /// The members' mean. It leaves out this step's bonus, and includes those of all later steps.
    pub value: f64,
    /// Their standard deviation, if there are several.
    pub disagreement: Option<f64>,
    pub bonus: f64,
}

impl Probe {
    pub(crate) fn new(
        spec: &AgentSpec,
        predict: impl Fn(&AgentSpec, &Inputs, &mut Random) -> Prediction + Send + 'static,
    ) -> Self {
        Self { spec: spec.clone(), predict: Box::new(predict) }
    }

    pub(crate) fn behind(self, normalizer: Normalizer) -> Self {
        let Self { spec, predict } = self;
        Self::new(&spec, move |spec, observation, random| predict(spec, &normalizer.apply(observation.clone()), random))
    }

    /// A reward in the critic's units.
    pub fn utility(&self, reward: f64) -> f64 {
        self.spec.settings.reward.of(reward as f32).into()
    }

    /// The first member's atoms and their weights, in its own order, for one observation and the action chosen there.
    /// Empty if the critic predicts a number.
    pub fn atoms(&self, observation: &[Vec<u8>], random: &mut Random) -> Vec<(f64, f64)> {
        let observation = self.spec.observations.inputs(observation, 1, &self.spec.device);
        let Some(returns) = (self.predict)(&self.spec, &observation, random).returns else { return Vec::new() };
        let [values, weights] = [returns.values, returns.weights].map(|part| to_host(part).into_iter().map(f64::from));
        values.zip(weights).take(returns.count).collect()
    }

    pub fn gamma(&self) -> f64 {
        self.spec.settings.gamma
    }

    /// Takes what [`crate::agent::Policy::act`] takes, and gives the action column with each row's prediction.
    pub fn act(&self, observation: &[Vec<u8>], rows: usize, random: &mut Random) -> (Vec<u8>, Vec<Predicted>) {
        let observation = self.spec.observations.inputs(observation, rows, &self.spec.device);
        let Prediction { actions, values, bonus, .. } = (self.predict)(&self.spec, &observation, random);
        let values = to_host(values);
        let bonuses = bonus.map_or_else(|| vec![0.0; rows], to_host);
        let members = (values.len() / rows) as f64;
        let predicted = |(row, &bonus): (usize, &f32)| {
            let own = || values[row..].iter().step_by(rows).map(|&value| f64::from(value));
            let value = own().sum::<f64>() / members;
            let squares: f64 = own().map(|one| (one - value).powi(2)).sum();
            Predicted {
                value,
                disagreement: (members > 1.0).then(|| (squares / (members - 1.0)).sqrt()),
                bonus: bonus.into(),
            }
        };
        (actions, bonuses.iter().enumerate().map(predicted).collect())
    }
}
