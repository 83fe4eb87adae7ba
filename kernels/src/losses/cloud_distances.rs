//! Distances between two clouds of points. A row holds a cloud one dimension after another.

use burn::tensor::Tensor;

use super::row_loss::{RowLoss, over_rows};
use crate::runtime::scalar_math::{exp, sum_of};

/// Added under each square root, whose slope at 0 is infinite.
pub const LEAST_SQUARE: f32 = 1e-12;

/// [`crate::actor_critic::uniformity::energy`], fused.
pub fn energy(clouds: [&Tensor<3>; 2], points: usize) -> Option<Tensor<2>> {
    over_rows(Energy { points }, clouds, 16 * points * (8 * points + clouds[0].dims()[2]))
}

/// [`crate::actor_critic::uniformity::sinkhorn`], fused.
pub fn sinkhorn(clouds: [&Tensor<3>; 2], points: usize, blur: f32, rounds: usize) -> Option<Tensor<2>> {
    over_rows(Sinkhorn { points, blur, rounds }, clouds, 64 * rounds * points * points)
}

/// From one point of `from` to each of `to`.
#[inline(always)]
fn distances(from: &[f32], point: usize, to: &[f32], found: &mut [f32]) {
    let points = found.len();
    found.fill(LEAST_SQUARE);
    for (own, others) in from.chunks(points).zip(to.chunks(points)) {
        let own = own[point];
        found.iter_mut().zip(others).for_each(|(sum, other)| *sum += (own - other) * (own - other));
    }
    found.iter_mut().for_each(|square| *square = square.sqrt());
}

/// Adds to one point's slopes the sum of its offsets from the points of `to`, each times its factor.
#[inline(always)]
fn add_offsets(from: &[f32], point: usize, to: &[f32], factors: &[f32], slopes: &mut [f32]) {
    let points = factors.len();
    for ((own, others), slopes) in from.chunks(points).zip(to.chunks(points)).zip(slopes.chunks_mut(points)) {
        let own = own[point];
        slopes[point] += sum_of(others, factors, |other, factor| (own - other) * factor);
    }
}

struct Energy {
    points: usize,
}

impl RowLoss<2> for Energy {
    #[inline(always)]
    fn of_row(&self, [own, other]: [&[f32]; 2], slopes: &mut [f32], lengths: &mut Vec<f32>) -> f32 {
        lengths.resize(self.points, 0.0);
        slopes.fill(0.0);
        let share = 1.0 / (self.points * self.points) as f32;
        let mut square = 0.0;
        for point in 0..self.points {
            // The term's weight, and that of its gradient: a point is at both ends of pairs within its own cloud.
            for (from, to, weight, pull) in [(own, other, 2.0, 2.0), (own, own, -1.0, -2.0), (other, other, -1.0, 0.0)]
            {
                distances(from, point, to, lengths);
                square += weight * share * sum_of(lengths, lengths, |length, _| length);
                if pull != 0.0 {
                    lengths.iter_mut().for_each(|length| *length = pull * share / *length);
                    add_offsets(from, point, to, lengths, slopes);
                }
            }
        }
        let root = if square < LEAST_SQUARE { LEAST_SQUARE } else { square }.sqrt();
        let scale = if square < LEAST_SQUARE { 0.0 } else { 0.5 / root };
        slopes.iter_mut().for_each(|slope| *slope *= scale);
        root
    }
}

struct Sinkhorn {
    points: usize,
    blur: f32,
    rounds: usize,
}

impl Sinkhorn {
    /// For each column of `costs`, the soft minimum over rows of cost less `given`. `sums` is scratch.
    #[inline(always)]
    fn balance(&self, costs: &[f32], given: &[f32], found: &mut [f32], sums: &mut [f32]) {
        let sharpness = self.blur.recip();
        found.fill(f32::MAX);
        sums.fill(0.0);
        for (row, given) in costs.chunks(self.points).zip(given) {
            found.iter_mut().zip(row).for_each(|(least, cost)| *least = least.min(cost - given));
        }
        for (row, given) in costs.chunks(self.points).zip(given) {
            for ((sum, least), cost) in sums.iter_mut().zip(&*found).zip(row) {
                *sum += exp((least + given - cost) * sharpness);
            }
        }
        found.iter_mut().zip(sums).for_each(|(least, sum)| *least -= self.blur * (*sum / self.points as f32).ln());
    }
}

impl RowLoss<2> for Sinkhorn {
    #[inline(always)]
    fn of_row(&self, [own, other]: [&[f32]; 2], slopes: &mut [f32], scratch: &mut Vec<f32>) -> f32 {
        let points = self.points;
        scratch.clear();
        scratch.resize(points * (2 * points + 3), 0.0);
        let (costs, rest) = scratch.split_at_mut(points * points);
        let (transposed, rest) = rest.split_at_mut(points * points);
        let (of_own, rest) = rest.split_at_mut(points);
        let (of_other, spare) = rest.split_at_mut(points);
        for (point, (row, column)) in costs.chunks_mut(points).zip(transposed.chunks_mut(points)).enumerate() {
            distances(own, point, other, row);
            distances(other, point, own, column);
        }
        for _ in 0..self.rounds {
            self.balance(transposed, of_other, of_own, spare);
            self.balance(costs, of_own, of_other, spare);
        }

        slopes.fill(0.0);
        let share = 1.0 / (points * points) as f32;
        let mut total = 0.0;
        for (point, (row, potential)) in costs.chunks(points).zip(&*of_own).enumerate() {
            for ((plan, cost), other) in spare.iter_mut().zip(row).zip(&*of_other) {
                *plan = share * exp((potential + other - cost) / self.blur);
            }
            // A pair's cost and its entropy term add up to its two potentials.
            total += sum_of(spare, of_other, |plan, other| plan * (potential + other));
            spare.iter_mut().zip(row).for_each(|(plan, cost)| *plan /= cost);
            add_offsets(own, point, other, spare, slopes);
        }
        total
    }
}
