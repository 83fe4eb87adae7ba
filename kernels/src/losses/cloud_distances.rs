//! Distances between two clouds of points. A row holds a cloud one dimension after another.

use burn::tensor::Tensor;

use super::row_loss::{RowLoss, map_rows};
use crate::runtime::scalar_math::{exp, scale, sum_pairs, vector_sum};

/// The least value under a square root, whose derivative at 0 is infinite. It is added to each squared distance.
pub const LEAST_SQUARE: f32 = 1e-12;

/// The root of the energy distance, [M, B], between `clouds` x and y of [M, B, dimensions * points]. That is the
/// maximum mean discrepancy under the kernel `-|x - y|`. Only x gets a gradient.
///
/// `loss = sqrt(2 mean |x_i - y_j| - mean |x_i - x_j| - mean |y_i - y_j|)`, where each mean is over all pairs.
pub fn energy(clouds: [&Tensor<3>; 2], points: usize) -> Option<Tensor<2>> {
    map_rows(Energy { points }, clouds, 16 * points * (8 * points + clouds[0].dims()[2]))
}

/// The cost of optimal transport with an entropy penalty of `blur`, [M, B], between `clouds` x and y of
/// [M, B, dimensions * points]. Only x gets a gradient, for which the transport plan is a constant.
///
/// `loss = sum_ij plan_ij * (f_i + g_j)`, where `plan_ij = exp((f_i + g_j - |x_i - y_j|) / blur) / points^2`, and the
/// potentials f and g come from `rounds` of Sinkhorn's iteration.
pub fn sinkhorn(clouds: [&Tensor<3>; 2], points: usize, blur: f32, rounds: usize) -> Option<Tensor<2>> {
    map_rows(Sinkhorn { points, blur, rounds }, clouds, 64 * rounds * points * points)
}

/// Fills `distances` with those from one `point` of `from` to each point of `to`.
#[inline(always)]
fn fill_distances(from: &[f32], point: usize, to: &[f32], distances: &mut [f32]) {
    let points = distances.len();
    distances.fill(LEAST_SQUARE);
    for (from, to) in from.chunks(points).zip(to.chunks(points)) {
        let coordinate = from[point];
        for (square, other) in distances.iter_mut().zip(to) {
            *square += (coordinate - other) * (coordinate - other);
        }
    }
    for distance in distances {
        *distance = distance.sqrt();
    }
}

/// Adds to the gradient of one `point` of `from` the sum of its offsets from the points of `to`, each times its factor.
#[inline(always)]
fn add_offsets(from: &[f32], point: usize, to: &[f32], factors: &[f32], gradient: &mut [f32]) {
    let points = factors.len();
    for ((from, to), gradient) in from.chunks(points).zip(to.chunks(points)).zip(gradient.chunks_mut(points)) {
        let coordinate = from[point];
        gradient[point] += sum_pairs(to, factors, |other, factor| (coordinate - other) * factor);
    }
}

struct Energy {
    points: usize,
}

/// One of the three mean distances that make up the energy distance.
struct EnergyTerm<'a> {
    from: &'a [f32],
    to: &'a [f32],
    weight: f32,
    /// The weight of the gradient of `from`. It is doubled within one cloud, where a point is at both ends of pairs.
    grad_weight: f32,
}

impl RowLoss<2> for Energy {
    #[inline(always)]
    fn loss_and_gradient(&self, [x, y]: [&[f32]; 2], gradient: &mut [f32], distances: &mut Vec<f32>) -> f32 {
        distances.resize(self.points, 0.0);
        gradient.fill(0.0);
        let pair_weight = 1.0 / (self.points * self.points) as f32;
        let mut energy = 0.0;
        for point in 0..self.points {
            let terms = [
                EnergyTerm { from: x, to: y, weight: 2.0, grad_weight: 2.0 },
                EnergyTerm { from: x, to: x, weight: -1.0, grad_weight: -2.0 },
                EnergyTerm { from: y, to: y, weight: -1.0, grad_weight: 0.0 },
            ];
            for EnergyTerm { from, to, weight, grad_weight } in terms {
                fill_distances(from, point, to, distances);
                energy += weight * pair_weight * vector_sum(distances);
                if grad_weight != 0.0 {
                    // The gradient of a distance is the offset over that distance.
                    for distance in distances.iter_mut() {
                        *distance = grad_weight * pair_weight / *distance;
                    }
                    add_offsets(from, point, to, distances, gradient);
                }
            }
        }
        let is_clamped = energy < LEAST_SQUARE;
        let root = if is_clamped { LEAST_SQUARE } else { energy }.sqrt();
        let root_derivative = if is_clamped { 0.0 } else { 0.5 / root };
        scale(gradient, root_derivative);
        root
    }
}

struct Sinkhorn {
    points: usize,
    blur: f32,
    rounds: usize,
}

impl Sinkhorn {
    /// Sets the potential of each column of `costs` to the soft minimum over rows of the cost less the row's potential.
    /// `sums` is scratch.
    #[inline(always)]
    fn update_potentials(
        &self,
        costs: &[f32],
        row_potentials: &[f32],
        column_potentials: &mut [f32],
        sums: &mut [f32],
    ) {
        let inverse_blur = self.blur.recip();
        // The hard minimum comes first, and keeps the exponentials in range.
        column_potentials.fill(f32::MAX);
        sums.fill(0.0);
        for (row, row_potential) in costs.chunks(self.points).zip(row_potentials) {
            for (minimum, cost) in column_potentials.iter_mut().zip(row) {
                *minimum = minimum.min(cost - row_potential);
            }
        }
        for (row, row_potential) in costs.chunks(self.points).zip(row_potentials) {
            for ((sum, minimum), cost) in sums.iter_mut().zip(&*column_potentials).zip(row) {
                *sum += exp((minimum + row_potential - cost) * inverse_blur);
            }
        }
        for (minimum, sum) in column_potentials.iter_mut().zip(sums) {
            *minimum -= self.blur * (*sum / self.points as f32).ln();
        }
    }
}

impl RowLoss<2> for Sinkhorn {
    #[inline(always)]
    fn loss_and_gradient(&self, [x, y]: [&[f32]; 2], gradient: &mut [f32], scratch: &mut Vec<f32>) -> f32 {
        let points = self.points;
        scratch.clear();
        scratch.resize(points * (2 * points + 3), 0.0);
        let (costs, rest) = scratch.split_at_mut(points * points);
        let (transposed_costs, rest) = rest.split_at_mut(points * points);
        let (x_potentials, rest) = rest.split_at_mut(points);
        let (y_potentials, spare_row) = rest.split_at_mut(points);
        for (point, (row, column)) in costs.chunks_mut(points).zip(transposed_costs.chunks_mut(points)).enumerate() {
            fill_distances(x, point, y, row);
            fill_distances(y, point, x, column);
        }
        for _ in 0..self.rounds {
            self.update_potentials(transposed_costs, y_potentials, x_potentials, spare_row);
            self.update_potentials(costs, x_potentials, y_potentials, spare_row);
        }

        gradient.fill(0.0);
        let plan_row = spare_row;
        let pair_weight = 1.0 / (points * points) as f32;
        let mut loss = 0.0;
        for (point, (cost_row, x_potential)) in costs.chunks(points).zip(&*x_potentials).enumerate() {
            for ((mass, cost), y_potential) in plan_row.iter_mut().zip(cost_row).zip(&*y_potentials) {
                *mass = pair_weight * exp((x_potential + y_potential - cost) / self.blur);
            }
            // A pair's cost and its entropy term add up to its two potentials.
            loss += sum_pairs(plan_row, y_potentials, |mass, y_potential| mass * (x_potential + y_potential));
            for (mass, cost) in plan_row.iter_mut().zip(cost_row) {
                *mass /= cost;
            }
            add_offsets(x, point, y, plan_row, gradient);
        }
        loss
    }
}
