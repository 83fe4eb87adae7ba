//! Sorting along a short axis without leaving the device. No gradient passes through the order.
//!
//! On a GPU, burn's own sort reads the values back to the host.

use burn::tensor::{Device, IndexingUpdateOp, Int, Tensor};

use crate::base::{indices_to_device, to_host};

/// Sorts each column of `values` [N, B] in ascending order.
pub fn sort_columns(values: Tensor<2>) -> Tensor<2> {
    if values.device() == Device::flex() {
        return values.sort(0);
    }
    let rows: Tensor<3> = values.transpose().unsqueeze();
    rows.clone().gather(2, argsort_by_counting(rows)).squeeze_dim::<2>(0).transpose()
}

/// A stable argsort: for each row of `values` [M, R, N], its indices from the lowest value up.
pub fn argsort(values: Tensor<3>) -> Tensor<3, Int> {
    let shape = values.dims();
    let device = values.device();
    if device != Device::flex() {
        return argsort_by_counting(values);
    }
    // A key's high half is the value's bits, made to sort as an integer, and its low half is the index.
    // Adding 0.0 turns -0.0 into 0.0, so that the two are equal.
    let key = |(value, index): (f32, i64)| {
        let bits = (value + 0.0).to_bits() as i32;
        i64::from(bits ^ ((bits >> 31) & i32::MAX)) << 32 | index
    };
    let mut keys: Vec<i64> = to_host(values).into_iter().zip((0..shape[2] as i64).cycle()).map(key).collect();
    for row in keys.chunks_mut(shape[2]) {
        row.sort_unstable();
    }
    indices_to_device(keys.into_iter().map(|key| key & i64::from(u32::MAX)).collect(), shape, &device)
}

/// A value's rank is the number of values that are lower, or that are equal and come earlier.
fn argsort_by_counting(values: Tensor<3>) -> Tensor<3, Int> {
    let shape = values.dims();
    let count = shape[2];
    let indices = Tensor::<1, Int>::arange(0..count as i64, &values.device()).float().reshape([1, 1, count]);
    let differences = |values: Tensor<3>| values.clone().unsqueeze_dim::<4>(3) - values.unsqueeze_dim(2);
    let is_after = (differences(values.clone()).sign() + differences(indices.clone()).clamp(0.0, 1.0)).clamp(0.0, 1.0);
    let ranks = is_after.sum_dim(3).reshape(shape).int().clamp(0, count as i64 - 1);
    let order = values.zeros_like().scatter(2, ranks, indices.expand(shape), IndexingUpdateOp::Add);
    // Values that are not finite can share a rank.
    order.int().clamp(0, count as i64 - 1)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::to_device;
    use crate::testing::{device, random};

    #[test]
    fn both_ways_sort_as_burn_does_and_keep_ties_in_order() {
        let values = to_device(random().normals(2 * 20 * 50), [2, 50, 20], &device()).mul_scalar(3.0).floor();
        assert_eq!(to_host(argsort_by_counting(values.clone()).float()), to_host(argsort(values.clone()).float()));
        assert_eq!(to_host(values.clone().gather(2, argsort(values.clone()))), to_host(values.sort(2)));
    }
}
