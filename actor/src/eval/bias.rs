//! The gap between what a critic predicts and what its policy then earns.
//!
//! A time limit hides the end of a return. The critic's own last prediction stands in for it, with a weight
//! w that is gamma to the steps left. That hides the same share of the bias, so the gap is divided by 1 - w.
//! This is exact for a bias that is the same everywhere, and steps too near the limit are left out.

use covey_agents::Predicted;

/// The most of a return that the stand-in may make up, unless even an episode's first step needs more.
const MAX_HIDDEN_SHARE: f64 = 0.25;

#[derive(Debug, Clone, Copy)]
pub struct ProbedStep {
    pub predicted: Predicted,
    /// As replay would hold it.
    pub reward: f64,
    pub is_terminal: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Bias {
    /// Above 0, the critic overestimates.
    pub mean: f64,
    /// Over steps.
    pub deviation: f64,
    pub predicted: f64,
    /// The members' standard deviation, if there are several.
    pub disagreement: Option<f64>,
}

impl Bias {
    /// `None` if no step's return can be told, as when gamma is 1 and no episode ends.
    pub fn of(episodes: &[Vec<ProbedStep>], gamma: f64) -> Option<Self> {
        let gaps: Vec<_> = episodes.iter().flat_map(|steps| gaps(steps, gamma)).collect();
        let mean_of = |of: &dyn Fn(&(f64, Predicted)) -> f64| gaps.iter().map(of).sum::<f64>() / gaps.len() as f64;
        let mean = mean_of(&|(gap, _)| *gap);
        Some(Self {
            disagreement: gaps.first()?.1.disagreement.map(|_| mean_of(&|(_, step)| step.disagreement.unwrap_or(0.0))),
            mean,
            deviation: mean_of(&|(gap, _)| (gap - mean).powi(2)).sqrt(),
            predicted: mean_of(&|(_, step)| step.value),
        })
    }
}

fn gaps(steps: &[ProbedStep], gamma: f64) -> impl Iterator<Item = (f64, Predicted)> {
    // For each step from the last: its return, and the stand-in's weight in it.
    let mut returns = Vec::new();
    let mut later = None;
    for &ProbedStep { predicted, reward, is_terminal } in steps.iter().rev() {
        let (earned, hidden) = match later {
            _ if is_terminal => (reward, 0.0),
            None => (predicted.value, 1.0),
            Some((soft_return, hidden)) => (reward + gamma * soft_return, gamma * hidden),
        };
        // A step's entropy bonus belongs to the returns of the steps before it.
        later = Some((earned + predicted.bonus, hidden));
        returns.push((predicted, earned, hidden));
    }
    let limit = returns.last().map_or(0.0, |&(.., hidden)| MAX_HIDDEN_SHARE.max(hidden));
    let told = returns.into_iter().filter(move |&(.., hidden)| hidden <= limit && hidden < 1.0);
    told.map(|(predicted, earned, hidden)| ((predicted.value - earned) / (1.0 - hidden), predicted))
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
            let found = Bias::of(&[vec![step(14.5 + bias, 0.5, false); steps]], 0.9).unwrap();
            assert!((found.mean - bias).abs() < 1e-9 && found.deviation < 1e-9, "{found:?}");
        }
        assert_eq!(Bias::of(&[vec![step(1.0, 0.0, false); 9]], 1.0), None);
    }
}
