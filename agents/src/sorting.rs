//! Sorting short runs of constants without leaving the device.

use burn::tensor::{Device, IndexingUpdateOp, Int, Tensor};

/// Each column of `values` [N, B], in rising order.
pub fn sort_columns(values: Tensor<2>) -> Tensor<2> {
    // On a GPU, burn's own sort reads the values back to the host.
    if values.device() == Device::flex() { values.sort(0) } else { by_counting(values) }
}

/// A value's rank is the number of values that are lower, or that are equal and come earlier.
fn by_counting(values: Tensor<2>) -> Tensor<2> {
    let [count, rows] = values.dims();
    let places = Tensor::<1, Int>::arange(0..count as i64, &values.device()).float();
    let is_earlier = (places.clone().reshape([count, 1, 1]) - places.reshape([1, count, 1])).clamp(0.0, 1.0);
    let excess = (values.clone().reshape([count, 1, rows]) - values.clone().reshape([1, count, rows])).sign();
    let ranks = (excess + is_earlier).clamp(0.0, 1.0).sum_dim(1).reshape([count, rows]).int();
    values.zeros_like().scatter(0, ranks.clamp(0, count as i64 - 1), values, IndexingUpdateOp::Add)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::network::{to_device, to_host};
    use crate::testing::{device, random};

    #[test]
    fn counting_sorts_as_burn_does_ties_included() {
        let values = to_device(random().normals(20 * 50), [20, 50], &device()).mul_scalar(3.0).floor();
        assert_eq!(to_host(by_counting(values.clone())), to_host(values.sort(0)));
    }
}
