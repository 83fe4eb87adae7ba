//! The entropy of a policy that can only be sampled, from a mixture of Gaussians fitted to its samples.
//!
//! For components with weights w_k and covariances C_k, the estimate is an upper bound on the mixture's entropy:
//!
//! ```text
//! H = Σ_k w_k (-log w_k + ½ log det(2πe C_k))
//! ```

use std::f64::consts::TAU;

use crate::base::Random;

const COMPONENTS: usize = 3;
const K_MEANS_ROUNDS: usize = 10;
const MAX_EM_ROUNDS: usize = 100;
/// Fitting stops when a round changes the mean log-likelihood by less than this.
const TOLERANCE: f64 = 1e-3;
const MIN_VARIANCE: f64 = 1e-6;

/// The entropy of `samples`, which have `width` dimensions each. The mixture is fitted by expectation-maximization.
pub fn entropy(samples: &[f32], width: usize, random: &mut Random) -> f64 {
    let points: Vec<Vec<f64>> =
        samples.chunks(width).map(|point| point.iter().map(|&value| value.into()).collect()).collect();
    let mut components = k_means(&points, random);
    let mut previous_log_likelihood = f64::NEG_INFINITY;
    let mut scratch = Vec::new();
    for _ in 0..MAX_EM_ROUNDS {
        let mut responsibilities: [Vec<f64>; COMPONENTS] = Default::default();
        let mut log_likelihood = 0.0;
        let log_normalizers = components.each_ref().map(Component::log_normalizer);
        for point in &points {
            let log_densities: [f64; COMPONENTS] = std::array::from_fn(|index| {
                -log_normalizers[index] - 0.5 * components[index].squared_mahalanobis(point, &mut scratch)
            });
            let largest = log_densities.into_iter().fold(f64::MIN, f64::max);
            let densities = log_densities.map(|log_density| (log_density - largest).exp());
            let sum: f64 = densities.iter().sum();
            for (column, density) in responsibilities.iter_mut().zip(densities) {
                column.push(density / sum);
            }
            log_likelihood += (largest + sum.ln()) / points.len() as f64;
        }
        components = responsibilities.map(|column| Component::fit(&points, &column));
        if (log_likelihood - previous_log_likelihood).abs() < TOLERANCE {
            break;
        }
        previous_log_likelihood = log_likelihood;
    }
    entropy_bound(&components)
}

/// H: the entropy of the choice of a component, plus the mean entropy of the components.
fn entropy_bound(components: &[Component]) -> f64 {
    let term =
        |component: &Component| component.weight * (component.log_normalizer() + 0.5 * component.mean.len() as f64);
    components.iter().map(term).sum()
}

/// The components that fitting starts from. The first center is a random point, and each further one is the point
/// farthest from those before it.
fn k_means(points: &[Vec<f64>], random: &mut Random) -> [Component; COMPONENTS] {
    let mut centers = vec![points[random.below(points.len())].clone()];
    for _ in 1..COMPONENTS {
        let distance = |point: &[f64]| nearest_center(&centers, point).1;
        let farthest = points.iter().max_by(|a, b| distance(a).total_cmp(&distance(b)));
        centers.extend(farthest.cloned());
    }
    let mut components = fit_clusters(points, &centers);
    for _ in 1..K_MEANS_ROUNDS {
        components = fit_clusters(points, &components.map(|component| component.mean));
    }
    components
}

/// Fits a component to the points that are nearest to each center.
fn fit_clusters(points: &[Vec<f64>], centers: &[Vec<f64>]) -> [Component; COMPONENTS] {
    let clusters: Vec<usize> = points.iter().map(|point| nearest_center(centers, point).0).collect();
    std::array::from_fn(|index| {
        let responsibilities: Vec<_> = clusters.iter().map(|&cluster| f64::from(cluster == index)).collect();
        Component::fit(points, &responsibilities)
    })
}

/// The index of the center that is nearest to `point`, and its squared distance.
fn nearest_center(centers: &[Vec<f64>], point: &[f64]) -> (usize, f64) {
    let distances = centers.iter().map(|center| center.iter().zip(point).map(|(a, b)| (a - b) * (a - b)).sum::<f64>());
    distances.enumerate().min_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default()
}

struct Component {
    weight: f64,
    mean: Vec<f64>,
    /// The rows of the covariance's Cholesky factor, up to the diagonal.
    cholesky: Vec<Vec<f64>>,
}

impl Component {
    /// Fits a Gaussian to `points`, each of which counts by its responsibility.
    fn fit(points: &[Vec<f64>], responsibilities: &[f64]) -> Self {
        let total = responsibilities.iter().sum::<f64>() + 1e-12;
        let width = points[0].len();
        let average = |statistic: &dyn Fn(&[f64]) -> f64| {
            points.iter().zip(responsibilities).map(|(point, weight)| statistic(point) * weight).sum::<f64>() / total
        };
        let mean: Vec<f64> = (0..width).map(|axis| average(&|point| point[axis])).collect();
        let mut cholesky: Vec<Vec<f64>> = Vec::new();
        for row in 0..width {
            let mut entries: Vec<f64> = Vec::new();
            for column in 0..=row {
                let covariance = average(&|point| (point[row] - mean[row]) * (point[column] - mean[column]));
                let entry = if column < row {
                    (covariance - dot(&entries, &cholesky[column])) / cholesky[column][column]
                } else {
                    ((covariance - dot(&entries, &entries)).max(0.0) + MIN_VARIANCE).sqrt()
                };
                entries.push(entry);
            }
            cholesky.push(entries);
        }
        Self { weight: total / points.len() as f64, mean, cholesky }
    }

    /// -log w + ½ log det(2π C), which is minus the logarithm of the weighted density at the mean.
    fn log_normalizer(&self) -> f64 {
        self.cholesky.iter().map(|row| row[row.len() - 1].ln() + 0.5 * TAU.ln()).sum::<f64>() - self.weight.ln()
    }

    /// The squared distance of `point` from the mean, in standard deviations. `whitened` is scratch space.
    fn squared_mahalanobis(&self, point: &[f64], whitened: &mut Vec<f64>) -> f64 {
        whitened.clear();
        for ((value, mean), row) in point.iter().zip(&self.mean).zip(&self.cholesky) {
            whitened.push((value - mean - dot(whitened, row)) / row[whitened.len()]);
        }
        dot(whitened, whitened)
    }
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::random;

    #[test]
    fn two_equal_components_have_the_worked_entropy() {
        let half = || Component { weight: 0.5, mean: vec![0.0; 2], cholesky: vec![vec![0.1], vec![0.0, 0.1]] };
        assert!((entropy_bound(&[half(), half()]) + 1.074146).abs() < 1e-6);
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
