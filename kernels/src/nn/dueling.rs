//! A dueling network's last step, which would otherwise be three operations that broadcast.

use burn::tensor::Tensor;

use crate::runtime::buffer::Buffer;
use crate::runtime::extension::{Context, Kernel, Operand, apply};
use crate::runtime::isa::Isa;
use crate::runtime::scalar_math::add_assign;

/// Adds `value` [M, B, P] to the `advantages` [M, B, A, P], less their mean over A.
pub fn duel(value: &Tensor<3>, advantages: &Tensor<4>) -> Option<Tensor<4>> {
    let shape @ [members, batch_size, actions, width] = advantages.dims();
    assert!(value.dims() == [members, batch_size, width], "the value does not fit the advantages");
    Some(apply(Duel { actions, width }, [Operand::new(value)?, Operand::new(advantages)?], shape))
}

struct Duel {
    actions: usize,
    width: usize,
}

impl Duel {
    /// For `array` [rows, A, P], gives the sums over A, and the array plus `shift(index, mean)` for each [rows, P].
    fn shifted(&self, array: &[f32], shift: impl Fn(usize, f32) -> f32) -> [Buffer; 2] {
        let Self { actions, width } = *self;
        let mut sums = Buffer::new(array.len() / actions);
        let mut shifts = Buffer::new(sums.len());
        let mut result = Buffer::copy_of(array);
        sums.fill(0.0);
        Isa::best().vectorized(
            #[inline(always)]
            || {
                for (sums, row) in sums.chunks_exact_mut(width).zip(array.chunks_exact(actions * width)) {
                    for of_action in row.chunks_exact(width) {
                        add_assign(sums, of_action);
                    }
                }
                for (index, (to, sum)) in shifts.iter_mut().zip(sums.iter()).enumerate() {
                    *to = shift(index, sum / actions as f32);
                }
                for (row, shifts) in result.chunks_exact_mut(actions * width).zip(shifts.chunks_exact(width)) {
                    for of_action in row.chunks_exact_mut(width) {
                        add_assign(of_action, shifts);
                    }
                }
            },
        );
        [sums, result]
    }
}

impl Kernel<2> for Duel {
    type Saved = ();

    fn forward(&self, [value, advantages]: [&[f32]; 2], _: bool) -> (Buffer, ()) {
        let [_, output] = self.shifted(advantages, |index, mean| value[index] - mean);
        (output, ())
    }

    fn backward(&self, _: Context<'_, (), 2>, grad_output: &[f32], _: [bool; 2]) -> [Option<Buffer>; 2] {
        self.shifted(grad_output, |_, mean| -mean).map(Some)
    }
}
