//! Between the actions that are played and those that networks see.
//!
//! Networks see a continuous action in [-1, 1] and a discrete one as an index from 0.
//! Environments and replay see it in the environment's own scale.

use covey_proto::{Dtype, Field, Invalid, require};

use crate::base::{ActionKind, Random};
use crate::onnx::Value;

#[derive(Debug, Clone)]
pub struct ActionSpace {
    field: Field,
}

impl ActionSpace {
    pub fn new(field: &Field) -> Result<Self, Invalid> {
        let supported = match field.categorical {
            true => field.dtype == Dtype::Int64 && field.elements() == 1,
            false => field.dtype == Dtype::Float32 && !field.low.is_empty(),
        };
        require!(supported, "actions must be one int64 choice (Discrete), or float32 values with finite bounds (Box)");
        Ok(Self { field: field.clone() })
    }

    pub fn kind(&self) -> ActionKind {
        if self.field.categorical { ActionKind::Discrete } else { ActionKind::Continuous }
    }

    /// The number of choices, or of dimensions.
    pub fn size(&self) -> usize {
        if self.field.categorical { self.field.choices(0) } else { self.field.elements() }
    }

    /// A column of uniformly random actions.
    pub fn random(&self, rows: usize, random: &mut Random) -> Vec<u8> {
        match self.kind() {
            ActionKind::Discrete => self.column_of_indices((0..rows).map(|_| random.below(self.size()))),
            ActionKind::Continuous => self.column_of_normalized(
                &(0..rows * self.size()).map(|_| random.uniform(-1.0, 1.0) as f32).collect::<Vec<_>>(),
            ),
        }
    }

    pub(crate) fn column_of_indices(&self, indices: impl Iterator<Item = usize>) -> Vec<u8> {
        let first = self.field.bounds(0).0 as i64;
        indices.flat_map(|index| first.saturating_add(index as i64).to_le_bytes()).collect()
    }

    /// A column as networks see it.
    pub(crate) fn inputs(&self, column: &[u8]) -> Vec<f32> {
        let input = |(action, (low, high)): (f64, (f64, f64))| match self.kind() {
            ActionKind::Discrete => (action.clamp(low, high) - low) as f32,
            ActionKind::Continuous if high > low => (2.0 * (action - low) / (high - low) - 1.0) as f32,
            ActionKind::Continuous => 0.0,
        };
        self.field.dtype.to_f64(column).into_iter().zip(self.bounds()).map(input).collect()
    }

    pub(crate) fn column_of_normalized(&self, units: &[f32]) -> Vec<u8> {
        let played = units
            .iter()
            .zip(self.bounds())
            .map(|(&unit, (low, high))| (low + (f64::from(unit) + 1.0) / 2.0 * (high - low)).clamp(low, high) as f32);
        played.flat_map(f32::to_le_bytes).collect()
    }

    /// The ONNX file of a model that plays `output` [1, B, A]: units, or the highest of scores.
    pub(crate) fn finish_model(&self, output: Value<'_>) -> Vec<u8> {
        let Field { name, dtype, shape, .. } = &self.field;
        let graph = output.graph;
        let each = |of: fn(f64, f64) -> f64| {
            let values: Vec<f32> = self.bounds().take(self.size()).map(|(low, high)| of(low, high) as f32).collect();
            graph.floats(&values, &[self.size()])
        };
        let played = match self.kind() {
            ActionKind::Discrete => output.argmax(2) + graph.ints(&[self.field.bounds(0).0 as i64]),
            ActionKind::Continuous => (output * each(|low, high| (high - low) / 2.0)
                + each(|low, high| (high + low) / 2.0))
            .clamp(each(|low, _| low), each(|_, high| high)),
        };
        let rows: Vec<i64> = std::iter::once(-1).chain(shape.iter().map(|&side| side as i64)).collect();
        graph.encode(played.reshape(&rows), name, *dtype, shape)
    }

    /// The bounds of each element of a column.
    fn bounds(&self) -> impl Iterator<Item = (f64, f64)> {
        (0..self.field.elements()).map(|element| self.field.bounds(element)).cycle()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::random;

    #[test]
    fn each_dimension_is_scaled_by_its_own_bounds_and_back() {
        let space = ActionSpace::new(&Field::bounded("action", &[0.0, -2.0, 5.0], &[300.0, 2.0, 5.0])).unwrap();
        let column = space.column_of_normalized(&[0.0, 0.5, 0.3, -1.0, 1.0, -1.0]);
        assert_eq!(Dtype::Float32.to_f32(&column), [150.0, 1.0, 5.0, 0.0, 2.0, 5.0]);
        assert_eq!(space.inputs(&column), [0.0, 0.5, 0.0, -1.0, 1.0, 0.0]);
    }

    #[test]
    fn random_actions_cover_the_whole_range() {
        let space = ActionSpace::new(&Field::bounded("action", &[0.0], &[300.0])).unwrap();
        let mut played = Dtype::Float32.to_f32(&space.random(1000, &mut random()));
        played.sort_by(f32::total_cmp);
        assert!((0.0..3.0).contains(&played[0]) && (297.0..=300.0).contains(&played[999]));
    }

    #[test]
    fn discrete_actions_may_start_below_zero() {
        let space =
            ActionSpace::new(&Field { low: vec![-1.0], high: vec![1.0], ..Field::discrete("action", 3) }).unwrap();
        let column = space.column_of_indices([0, 2].into_iter());
        assert_eq!(Dtype::Int64.to_f32(&column), [-1.0, 1.0]);
        assert_eq!((space.size(), space.inputs(&column)), (3, vec![0.0, 2.0]));
    }
}
