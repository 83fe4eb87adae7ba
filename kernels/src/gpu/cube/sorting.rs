//! Sorting short rows by counting. burn's own sort reads the values back to the host.

use burn::backend::Cube;
use burn::tensor::{DType, Int, Tensor};
use burn_cubecl::kernel::into_contiguous;
use burn_cubecl::ops::numeric::empty_device_contiguous_dtype;
use cubecl::prelude::*;

use super::{Operand, buffer, cubes_for, threads};

pub fn argsort(values: &Tensor<3>) -> Option<Tensor<3, Int>> {
    let shape @ [_, _, width] = values.dims();
    let values = into_contiguous(Operand::new(values)?.value());
    let client = &values.client;
    let order = empty_device_contiguous_dtype(client.clone(), values.device.clone(), shape.into(), DType::I32);
    let count = values.meta.num_elements();
    argsort_kernel::launch(client, cubes_for(client, count), threads(), buffer(&values), buffer(&order), count, width);
    Some(Tensor::from_primitive::<Cube>(order))
}

/// A value's rank is the number of values that are lower, or that are equal and come earlier. The floats are read as
/// integers, so that every row has each rank once even if it holds a NaN.
#[cube(launch)]
fn argsort_kernel(values: &[i32], order: &mut [i32], count: usize, width: usize) {
    if ABSOLUTE_POS < count {
        let own_index = ABSOLUTE_POS % width;
        let start = ABSOLUTE_POS - own_index;
        let own_key = key(values[ABSOLUTE_POS]);
        let mut rank = 0usize;
        for index in 0..width {
            let other_key = key(values[start + index]);
            if other_key < own_key || (other_key == own_key && index < own_index) {
                rank += 1;
            }
        }
        order[start + rank] = own_index as i32;
    }
}

/// An integer that sorts as the float with these bits does. Both zeros give 0.
#[cube]
fn key(bits: i32) -> i32 {
    let magnitude = bits & 0x7fff_ffff;
    select(bits < 0, -magnitude, magnitude)
}
