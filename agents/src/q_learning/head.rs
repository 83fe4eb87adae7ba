//! What a Q-network's outputs mean: one value for each action, or a distribution.

use burn::tensor::{Tensor, activation};

use super::Settings;
use super::categorical::{Categorical, cross_entropy};
use super::settings::HeadKind;
use crate::algorithm::Task;
use crate::critic_loss::CriticLoss;
use crate::kernels;
use crate::onnx::Value;
use crate::transitions::Transitions;

#[derive(Clone)]
pub struct Head {
    /// `None` for a scalar head, which is treated as having one atom.
    categorical: Option<Categorical>,
}

impl Head {
    pub fn new(task: &Task, settings: &Settings) -> Self {
        let categorical =
            (settings.head == HeadKind::Categorical).then(|| Categorical::new(settings.categorical, &task.device));
        Self { categorical }
    }

    /// Values or probabilities, [M, B, A, L], from outputs of that shape.
    pub fn prediction(&self, outputs: Tensor<4>) -> Tensor<4> {
        match self.categorical {
            Some(_) => kernels::softmax(&outputs).unwrap_or_else(|| activation::softmax(outputs, 3)),
            None => outputs,
        }
    }

    /// The ensemble's prediction, [1, B, A, L]. Probabilities are averaged, never logits.
    pub fn mean_prediction(&self, outputs: Tensor<4>) -> Tensor<4> {
        let prediction = self.prediction(outputs);
        if prediction.dims()[0] > 1 { prediction.mean_dim(0) } else { prediction }
    }

    /// Expected returns, [M, B, A], of a prediction.
    pub fn values(&self, prediction: Tensor<4>) -> Tensor<3> {
        match &self.categorical {
            Some(categorical) => categorical.mean(prediction),
            None => prediction.squeeze_dim(3),
        }
    }

    /// Expected returns, [M, B, A], from outputs [M, B, A, L].
    pub fn export_values<'g>(&self, outputs: Value<'g>) -> Value<'g> {
        let values = match &self.categorical {
            Some(categorical) => {
                outputs.softmax(3).matmul(outputs.graph.tensor(categorical.atoms.clone().swap_dims(1, 2)))
            }
            None => outputs,
        };
        values.reshape(&[0, 0, -1])
    }

    /// The Bellman backup of the prediction for the next action, [1, B, L].
    pub fn back_up(&self, rows: &Transitions, next: Tensor<3>) -> Tensor<3> {
        match &self.categorical {
            Some(categorical) => categorical.project(rows, next),
            None => rows.bootstrap(next.squeeze_dim(2)).unsqueeze_dim(2),
        }
    }

    /// Each row's loss and its error, [M, B], from the outputs for the action played. A
    /// distribution's error is its loss.
    pub fn loss(&self, scalar_loss: &CriticLoss, outputs: Tensor<3>, target: Tensor<3>) -> (Tensor<2>, Tensor<2>) {
        if self.categorical.is_some() {
            let losses = cross_entropy(outputs, target);
            return (losses.clone(), losses.inner());
        }
        let excess: Tensor<2> = (outputs - target).squeeze_dim(2);
        (scalar_loss.terms(excess.clone()), excess.inner())
    }
}
