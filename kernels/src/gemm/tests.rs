//! The matrix product against a plain sum, on every instruction set that this processor has.

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_xoshiro::Xoshiro256PlusPlus;

use super::*;

pub fn normals(count: usize, seed: u64) -> Vec<f32> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    (0..count).map(|_| random.sample(StandardNormal)).collect()
}

/// Compares each value on the scale of the whole array.
#[track_caller]
fn assert_near(actual: &[f32], expected: &[f32], tolerance: f32) {
    let scale = expected.iter().fold(0.1f32, |largest, x| largest.max(x.abs()));
    assert_eq!(actual.len(), expected.len());
    for (index, (a, e)) in actual.iter().zip(expected).enumerate() {
        assert!((a - e).abs() <= tolerance * scale, "element {index} is {a}, not {e} (scale {scale})");
    }
}

/// Mostly small and odd, sometimes past a tile or a block.
fn side() -> impl Strategy<Value = usize> {
    prop_oneof![1 => Just(1), 3 => 1..20usize, 3 => 20..70usize, 1 => select(&[64, 128, 256, 257, 289, 600][..])]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 200, rng_seed: RngSeed::Fixed(0), max_shrink_iters: 20, ..Default::default() })]

    #[test]
    fn a_product_equals_the_sum_of_its_rounded_terms(
        (rows, depth, columns) in (side(), side(), side()),
        [left_transposed, right_transposed, biased, in_bf16] in any::<[bool; 4]>(),
        finish in 0..3,
    ) {
        let left = normals(rows * depth, 0);
        let right = normals(depth * columns, 1);
        let bias = normals(columns, 2);
        let gate = normals(rows * columns, 3);
        let view = |data, rows, columns, transposed| if transposed { Matrix::new(data, rows).transposed() } else { Matrix::new(data, columns) };
        let product = Product {
            bias: biased.then_some(&bias[..]),
            finish: [Finish::Nothing, Finish::Relu, Finish::Gate(Matrix::new(&gate, columns))][finish as usize],
            ..Product::of(view(&left, rows, depth, left_transposed), view(&right, depth, columns, right_transposed))
        };
        let at = |data: &[f32], matrix: Matrix<'_>, row: usize, column: usize| {
            let value = data[row * matrix.strides()[0] + column * matrix.strides()[1]];
            f64::from(if in_bf16 { bf16::round(value) } else { value })
        };
        let expected: Vec<f32> = (0..rows * columns).map(|index| {
            let row = index / columns;
            let column = index % columns;
            let terms = (0..depth).map(|k| at(&left, product.left, row, k) * at(&right, product.right, k, column));
            let sum = terms.sum::<f64>() as f32 + if biased { bias[column] } else { 0.0 };
            if [1.0, sum, gate[index]][finish as usize] > 0.0 { sum } else { 0.0 }
        }).collect();

        for isa in Isa::available() {
            // The margin shows any write past the end.
            let mut result = vec![7.0; rows * columns + 16];
            let engine = Engine { isa, precision: if in_bf16 { Precision::Bf16 } else { Precision::F32 } };
            engine.multiply(product, &mut MatrixMut::new(&mut result[..rows * columns], columns));
            assert_near(&result[..rows * columns], &expected, 1e-5);
            prop_assert_eq!(&result[rows * columns..], [7.0; 16]);
        }
    }
}
