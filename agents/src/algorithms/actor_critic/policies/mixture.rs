//! The entropy of a policy that can only be sampled, from a mixture of Gaussians fitted to its samples.

use std::f64::consts::TAU;

use crate::base::Random;

const COMPONENTS: usize = 3;
const MEANS_ROUNDS: usize = 10;
const MAX_ROUNDS: usize = 100;
/// Of the mean log-likelihood.
const TOLERANCE: f64 = 1e-3;
const LEAST_VARIANCE: f64 = 1e-6;

struct Component {
    weight: f64,
    mean: Vec<f64>,
    /// The rows of the covariance's Cholesky factor, up to the diagonal.
    factor: Vec<Vec<f64>>,
}

impl Component {
    /// Each point belongs to it by its share.
    fn fitted(points: &[Vec<f64>], shares: &[f64]) -> Self {
        let total = shares.iter().sum::<f64>() + 1e-12;
        let width = points[0].len();
        let average = |of: &dyn Fn(&[f64]) -> f64| {
            points.iter().zip(shares).map(|(point, share)| of(point) * share).sum::<f64>() / total
        };
        let mean: Vec<f64> = (0..width).map(|axis| average(&|point| point[axis])).collect();
        let mut factor: Vec<Vec<f64>> = Vec::new();
        for row in 0..width {
            let mut own: Vec<f64> = Vec::new();
            for column in 0..=row {
                let covariance = average(&|point| (point[row] - mean[row]) * (point[column] - mean[column]));
                own.push(match factor.get(column) {
                    Some(above) => (covariance - dot(&own, above)) / above[column],
                    None => ((covariance - dot(&own, &own)).max(0.0) + LEAST_VARIANCE).sqrt(),
                });
            }
            factor.push(own);
        }
        Self { weight: total / points.len() as f64, mean, factor }
    }

    /// Minus the logarithm of its weight times its density at its mean.
    fn surprise(&self) -> f64 {
        self.factor.iter().map(|row| row[row.len() - 1].ln() + 0.5 * TAU.ln()).sum::<f64>() - self.weight.ln()
    }

    /// In its own deviations.
    fn square_distance(&self, point: &[f64], scores: &mut Vec<f64>) -> f64 {
        scores.clear();
        for ((value, mean), row) in point.iter().zip(&self.mean).zip(&self.factor) {
            scores.push((value - mean - dot(scores, row)) / row[scores.len()]);
        }
        dot(scores, scores)
    }
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// That of the choice of a component plus the component's own, which is an upper bound.
fn bound(components: &[Component]) -> f64 {
    components.iter().map(|one| one.weight * (one.surprise() + 0.5 * one.mean.len() as f64)).sum()
}

/// Of `samples` with `width` dimensions each. The mixture is fitted by expectation-maximization.
pub fn entropy(samples: &[f32], width: usize, random: &mut Random) -> f64 {
    let points: Vec<Vec<f64>> =
        samples.chunks(width).map(|point| point.iter().map(|&value| value.into()).collect()).collect();
    let mut components = k_means(&points, random);
    let mut likelihood = f64::NEG_INFINITY;
    let mut scores = Vec::new();
    for _ in 0..MAX_ROUNDS {
        let mut shares = [(); COMPONENTS].map(|()| Vec::new());
        let mut total = 0.0;
        let surprises = components.each_ref().map(Component::surprise);
        for point in &points {
            let logs: [f64; COMPONENTS] = std::array::from_fn(|index| {
                -surprises[index] - 0.5 * components[index].square_distance(point, &mut scores)
            });
            let largest = logs.into_iter().fold(f64::MIN, f64::max);
            let densities = logs.map(|log| (log - largest).exp());
            let sum: f64 = densities.iter().sum();
            shares.iter_mut().zip(densities).for_each(|(shares, density)| shares.push(density / sum));
            total += (largest + sum.ln()) / points.len() as f64;
        }
        components = shares.map(|shares| Component::fitted(&points, &shares));
        if (total - std::mem::replace(&mut likelihood, total)).abs() < TOLERANCE {
            break;
        }
    }
    bound(&components)
}

/// It starts from a random point and those farthest from the ones before.
fn k_means(points: &[Vec<f64>], random: &mut Random) -> [Component; COMPONENTS] {
    let nearest = |centers: &[Vec<f64>], point: &[f64]| {
        let gaps = centers.iter().map(|center| center.iter().zip(point).map(|(a, b)| (a - b) * (a - b)).sum::<f64>());
        gaps.enumerate().min_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default()
    };
    let mut centers = vec![points[random.below(points.len())].clone()];
    for _ in 1..COMPONENTS {
        centers.extend(points.iter().max_by(|a, b| nearest(&centers, a).1.total_cmp(&nearest(&centers, b).1)).cloned());
    }
    let clusters = |centers: &[Vec<f64>]| {
        let owners: Vec<usize> = points.iter().map(|point| nearest(centers, point).0).collect();
        std::array::from_fn(|index| {
            Component::fitted(points, &owners.iter().map(|&owner| f64::from(owner == index)).collect::<Vec<_>>())
        })
    };
    (1..MEANS_ROUNDS).fold(clusters(&centers), |found: [Component; COMPONENTS], _| clusters(&found.map(|one| one.mean)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::random;

    #[test]
    fn two_equal_components_have_the_worked_entropy() {
        let half = || Component { weight: 0.5, mean: vec![0.0; 2], factor: vec![vec![0.1], vec![0.0, 0.1]] };
        assert!((bound(&[half(), half()]) + 1.074146).abs() < 1e-6);
    }

    #[test]
    fn three_slanted_peaks_are_found_and_a_single_point_has_a_finite_entropy() {
        let mut random = random();
        let mut point = |peak: usize| {
            let along = 0.05 * random.normal();
            [peak as f64 + along, along + 0.01 * random.normal()].map(|value| value as f32)
        };
        let samples: Vec<f32> = (0..3000).flat_map(|index| point(index % 3)).collect();
        let expected = 3f64.ln() + TAU.ln() + 1.0 + (0.05f64 * 0.01).ln();
        assert!((entropy(&samples, 2, &mut random) - expected).abs() < 0.06);
        assert!((-12.0..-10.0).contains(&entropy(&[1.0; 400], 2, &mut random)));
    }
}
