//! The gap between what a critic predicts and what its policy then earns.
//!
//! A time limit hides the end of a return, so the return is bootstrapped from the critic's own last prediction, with
//! a weight w that is gamma to the steps left. That hides the same share of the bias, so the gap is divided by 1 - w.
//! This is exact for a bias that is the same everywhere, and steps too near the limit are left out.

use covey_agents::Predicted;

/// The most weight that the bootstrap may have in a return, unless even an episode's first step needs more.
const MAX_BOOTSTRAP_WEIGHT: f64 = 0.25;

#[derive(Debug, Clone, Copy)]
pub struct ProbedStep {
    pub predicted: Predicted,
    /// The reward as replay would hold it.
    pub reward: f64,
    pub is_terminal: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Bias {
    /// The mean of prediction less return. Above 0, the critic overestimates.
    pub mean: f64,
    /// The standard deviation of that gap over steps.
    pub deviation: f64,
    /// The mean prediction.
    pub predicted: f64,
    /// The members' standard deviation, if there are several.
    pub disagreement: Option<f64>,
}

/// A discounted return.
#[derive(Clone, Copy)]
struct Return {
    value: f64,
    /// The weight in it of the critic's last prediction.
    bootstrap_weight: f64,
}

/// One step's prediction, and its estimate of the bias.
struct BiasSample {
    predicted: Predicted,
    gap: f64,
}

impl Bias {
    /// Returns `None` if no step's return can be told, as when gamma is 1 and no episode ends.
    pub fn of(episodes: &[Vec<ProbedStep>], gamma: f64) -> Option<Self> {
        let samples: Vec<_> = episodes.iter().flat_map(|steps| bias_samples(steps, gamma)).collect();
        let is_ensemble = samples.first()?.predicted.disagreement.is_some();
        let mean_of =
            |value: &dyn Fn(&BiasSample) -> f64| samples.iter().map(value).sum::<f64>() / samples.len() as f64;
        let mean = mean_of(&|sample| sample.gap);
        Some(Self {
            mean,
            deviation: mean_of(&|sample| (sample.gap - mean).powi(2)).sqrt(),
            predicted: mean_of(&|sample| sample.predicted.value),
            disagreement: is_ensemble.then(|| mean_of(&|sample| sample.predicted.disagreement.unwrap_or(0.0))),
        })
    }
}

/// The samples of one episode, from its last step to its first.
fn bias_samples(steps: &[ProbedStep], gamma: f64) -> Vec<BiasSample> {
    let returns = returns_backwards(steps, gamma);
    let max_weight = returns.last().map_or(0.0, |first| MAX_BOOTSTRAP_WEIGHT.max(first.bootstrap_weight));
    let mut samples = Vec::new();
    for (step, Return { value, bootstrap_weight }) in steps.iter().rev().zip(returns) {
        if bootstrap_weight <= max_weight && bootstrap_weight < 1.0 {
            let gap = (step.predicted.value - value) / (1.0 - bootstrap_weight);
            samples.push(BiasSample { predicted: step.predicted, gap });
        }
    }
    samples
}

/// The return of each step of one episode, from its last step to its first.
fn returns_backwards(steps: &[ProbedStep], gamma: f64) -> Vec<Return> {
    let mut returns = Vec::new();
    let mut next: Option<Return> = None;
    for &ProbedStep { predicted, reward, is_terminal } in steps.iter().rev() {
        let current = if is_terminal {
            Return { value: reward, bootstrap_weight: 0.0 }
        } else if let Some(next) = next {
            Return { value: reward + gamma * next.value, bootstrap_weight: gamma * next.bootstrap_weight }
        } else {
            Return { value: predicted.value, bootstrap_weight: 1.0 }
        };
        // A step's entropy bonus belongs to the returns of the steps before it.
        next = Some(Return { value: current.value + predicted.bonus, ..current });
        returns.push(current);
    }
    returns
}

#[cfg(test)]
mod tests {
    use super::*;

    fn step(value: f64, bonus: f64, is_terminal: bool) -> ProbedStep {
        ProbedStep { predicted: Predicted { value, disagreement: None, bonus }, reward: 1.0, is_terminal }
    }

    #[test]
    fn a_steps_own_entropy_bonus_is_left_out_and_later_ones_count() {
        // The returns are 1 + 0.5 (1 + 4) = 3.5 and 1.
        let bias = Bias::of(&[vec![step(4.5, 100.0, false), step(4.0, 4.0, true)]], 0.5).unwrap();
        assert_eq!(bias, Bias { mean: 2.0, deviation: 1.0, predicted: 4.25, disagreement: None });
    }

    #[test]
    fn a_time_limit_however_early_neither_makes_nor_hides_a_bias() {
        // Each step earns 1 and a bonus of 0.5 for ever, so the true value is (1 + 0.9 * 0.5) / 0.1.
        for (steps, bias) in [(2, 0.0), (5, 3.0), (200, -3.0)] {
            let measured = Bias::of(&[vec![step(14.5 + bias, 0.5, false); steps]], 0.9).unwrap();
            assert!((measured.mean - bias).abs() < 1e-9 && measured.deviation < 1e-9, "{measured:?}");
        }
        assert_eq!(Bias::of(&[vec![step(1.0, 0.0, false); 9]], 1.0), None);
    }
}
