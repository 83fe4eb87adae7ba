//! Sorting along a short axis without leaving the device. No gradient passes through the order.

use burn::tensor::{Int, Tensor};
use covey_kernels::gpu;

use crate::base::{indices_to_device, to_host};

/// Sorts each column of `values` [N, B] in ascending order.
pub fn sort_columns(values: Tensor<2>) -> Tensor<2> {
    let rows: Tensor<3> = values.transpose().unsqueeze();
    rows.clone().gather(2, argsort(rows)).squeeze_dim::<2>(0).transpose()
}

/// A stable argsort: for each row of `values` [M, R, N], its indices from the lowest value up.
pub fn argsort(values: Tensor<3>) -> Tensor<3, Int> {
    if let Some(order) = gpu::argsort(&values) {
        return order;
    }
    let shape = values.dims();
    let device = values.device();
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::to_device;
    use crate::testing::{device, random};

    #[test]
    fn it_sorts_as_burn_does_and_keeps_ties_in_order() {
        let values = to_device(random().normals(2 * 20 * 50), [2, 50, 20], &device()).mul_scalar(3.0).floor();
        assert_eq!(to_host(values.clone().gather(2, argsort(values.clone()))), to_host(values.sort(2)));
        let ties = to_device(vec![1.0, 0.0, -2.0, -0.0, 1.0, 0.0], [1, 1, 6], &device());
        assert_eq!(to_host(argsort(ties).float()), [2.0, 1.0, 3.0, 5.0, 0.0, 4.0]);
    }
}
