//! Shifting each sampled image by a few pixels, so that a critic cannot learn replay's pictures by heart.
//!
//! From "Image Augmentation Is All You Need: Regularizing Deep Reinforcement Learning from Pixels" (Kostrikov, Yarats and
//! Fergus). An image is padded by repeating its edges, and cropped to its own size at a random place. All frames of a
//! row move alike, so that no motion is made up. Each camera and the next observation have shifts of their own.

use covey_proto::{Batch, Invalid, require};

use super::AgentSpec;
use crate::base::Random;

/// One channel of an image whose channels come first, or else a whole frame.
#[derive(Clone, Copy)]
struct Plane {
    height: usize,
    width: usize,
    pixel_bytes: usize,
}

/// How far down and to the right of each pixel its source is.
type Offset = [isize; 2];

pub fn check(spec: &AgentSpec) -> Result<(), Invalid> {
    let shift = spec.settings.augment.shift;
    let shortest_side = spec.observations.images().map(|image| image.height.min(image.width)).min();
    require!(shift == 0 || shortest_side.is_some(), "augment.shift is {shift}, but no image is observed; set it to 0");
    let side = shortest_side.unwrap_or(usize::MAX);
    require!(shift < side, "augment.shift is {shift}, but an image has a side of {side} pixels; it must be less");
    Ok(())
}

/// Shifts the batch's images by up to `augment.shift` pixels each way.
pub fn apply(batch: &mut Batch, spec: &AgentSpec, random: &mut Random) {
    let shift = spec.settings.augment.shift;
    let rows = batch.rows();
    for (index, field, image) in spec.observations.image_fields().filter(|_| shift > 0) {
        let element_bytes = field.row_bytes() / field.elements();
        let pixel_bytes = if image.channels_first { element_bytes } else { element_bytes * image.channels };
        let plane = Plane { height: image.height, width: image.width, pixel_bytes };
        let mut draw = || -> Vec<Offset> {
            (0..rows).map(|_| [(); 2].map(|()| random.below(2 * shift + 1) as isize - shift as isize)).collect()
        };
        let offsets = draw();
        // A sequence's next observation is one more of its frames.
        let next_offsets = if spec.observations.memory.is_some() { offsets.clone() } else { draw() };
        let observation = shifted(&batch.observation()[index], plane, &offsets);
        let next_observation = shifted(&batch.next_observation()[index], plane, &next_offsets);
        batch.set_observations(index, observation, next_observation);
    }
}

/// Shifts every plane of each of the column's rows by that row's offset.
fn shifted(column: &[u8], plane: Plane, offsets: &[Offset]) -> Vec<u8> {
    let Plane { height, width, pixel_bytes } = plane;
    let line_bytes = width * pixel_bytes;
    let mut result = Vec::with_capacity(column.len());
    for (row, &[down, right]) in column.chunks(column.len() / offsets.len()).zip(offsets) {
        let padding = right.unsigned_abs();
        let kept_bytes = line_bytes - padding * pixel_bytes;
        for pixels in row.chunks(height * line_bytes) {
            for y in 0..height {
                let line = &pixels[y.saturating_add_signed(down).min(height - 1) * line_bytes..][..line_bytes];
                if right < 0 {
                    (0..padding).for_each(|_| result.extend_from_slice(&line[..pixel_bytes]));
                    result.extend_from_slice(&line[..kept_bytes]);
                } else {
                    result.extend_from_slice(&line[line_bytes - kept_bytes..]);
                    (0..padding).for_each(|_| result.extend_from_slice(&line[line_bytes - pixel_bytes..]));
                }
            }
        }
    }
    result
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use covey_proto::{Dtype, Field, Schema};

    use super::*;
    use crate::base::to_host;
    use crate::nn::Observations;
    use crate::testing::{random, spec};

    #[test]
    fn a_shift_repeats_the_edges() {
        let plane = Plane { height: 3, width: 3, pixel_bytes: 1 };
        let image = [1, 2, 3, 4, 5, 6, 7, 8, 9];
        assert_eq!(shifted(&image, plane, &[[0, 0]]), image);
        assert_eq!(shifted(&image, plane, &[[1, -1]]), [4, 4, 5, 7, 7, 8, 7, 7, 8]);
        assert_eq!(shifted(&image, plane, &[[-2, 1]]), [2, 3, 3, 2, 3, 3, 2, 3, 3]);
    }

    #[test]
    fn all_frames_and_channels_move_together_by_every_offset_and_the_next_observation_by_its_own() {
        const ROWS: usize = 300;
        for (shape, bright) in [([7, 7, 2], [48, 49]), ([2, 7, 7], [24, 73])] {
            let fields = [Field::new("eye", Dtype::Float32, &shape)];
            let mut spec = spec::<toml::Table>("sac", "augment.shift = 1").0;
            spec.observations = Observations::new(&fields, 3);
            // Only the middle pixel is lit, in both channels.
            let frame: Vec<u8> = (0..98).flat_map(|at| f32::from(bright.contains(&at)).to_le_bytes()).collect();
            let fields = Schema::new(fields.into(), Field::discrete("action", 2), vec![]).unwrap().batch_fields(3);
            let column = |field: &Field| {
                let is_image = field.name.ends_with("eye");
                field.column(if is_image { frame.repeat(3 * ROWS) } else { vec![0; ROWS * field.row_bytes()] }.into())
            };
            let mut batch = Batch::check(&fields, &fields.iter().map(column).collect::<Vec<_>>(), ROWS).unwrap();
            apply(&mut batch, &spec, &mut random());

            let lit_pixels = |columns| -> Vec<usize> {
                let pixels = to_host(spec.inputs(columns, ROWS).images.remove(0));
                let lit = |row: &[f32]| row.chunks(6).position(|pixel| pixel == [1.0; 6]).unwrap();
                pixels.chunks(49 * 6).map(lit).collect()
            };
            let [lit, next_lit] = [batch.observation(), batch.next_observation()].map(lit_pixels);
            assert_eq!(BTreeSet::from_iter(lit.clone()), [16, 17, 18, 23, 24, 25, 30, 31, 32].into());
            assert!(lit.iter().zip(&next_lit).filter(|(now, next)| now == next).count() < ROWS / 5);
        }
    }
}
