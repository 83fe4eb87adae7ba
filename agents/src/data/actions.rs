//! Converting between the actions that are played and those that networks see.
//!
//! Networks see a continuous action in [-1, 1] and a discrete one as an index from 0.
//! Environments and replay see it in the environment's own scale, in a column: the bytes of a batch's actions,
//! end to end.

use covey_proto::{Dtype, Field, Invalid, require};

use crate::base::{ActionKind, Random};
use crate::onnx::Value;

#[derive(Debug, Clone)]
pub struct ActionSpace {
    field: Field,
    /// Whether the environment takes only whole numbers, although networks treat them as continuous.
    is_whole: bool,
}

impl ActionSpace {
    pub fn new(field: &Field) -> Result<Self, Invalid> {
        let supported = if field.categorical {
            field.dtype == Dtype::Int64 && field.elements() == 1
        } else {
            field.dtype == Dtype::Float32 && !field.low.is_empty()
        };
        require!(supported, "actions must be one int64 choice (Discrete), or float32 values with finite bounds (Box)");
        Ok(Self { field: field.clone(), is_whole: false })
    }

    /// The same space, with every continuous action rounded to a whole number.
    pub(crate) fn rounded(self) -> Self {
        Self { is_whole: true, ..self }
    }

    pub fn kind(&self) -> ActionKind {
        if self.field.categorical { ActionKind::Discrete } else { ActionKind::Continuous }
    }

    /// The number of choices, or of dimensions.
    pub fn size(&self) -> usize {
        if self.field.categorical { self.field.choices(0) } else { self.field.elements() }
    }

    /// A column of `count` uniformly random actions.
    pub fn random(&self, count: usize, random: &mut Random) -> Vec<u8> {
        match self.kind() {
            ActionKind::Discrete => self.column_of_indices((0..count).map(|_| random.below(self.size()))),
            ActionKind::Continuous => {
                let normalized: Vec<f32> = (0..count * self.size()).map(|_| random.uniform(-1.0, 1.0) as f32).collect();
                self.column_of_normalized(&normalized)
            }
        }
    }

    /// The column of the discrete actions with these indices.
    pub(crate) fn column_of_indices(&self, indices: impl Iterator<Item = usize>) -> Vec<u8> {
        let first = self.field.bounds(0).0 as i64;
        indices.flat_map(|index| first.saturating_add(index as i64).to_le_bytes()).collect()
    }

    /// The column of these continuous actions, rescaled from [-1, 1] to the environment's bounds.
    pub(crate) fn column_of_normalized(&self, normalized: &[f32]) -> Vec<u8> {
        let rescale = |action: f32, low: f64, high: f64| {
            let action = (low + (f64::from(action) + 1.0) / 2.0 * (high - low)).clamp(low, high) as f32;
            if self.is_whole { action.round_ties_even() } else { action }
        };
        let actions = normalized.iter().zip(self.bounds()).map(|(&action, (low, high))| rescale(action, low, high));
        actions.flat_map(f32::to_le_bytes).collect()
    }

    /// A column's actions as networks see them.
    pub(crate) fn inputs(&self, column: &[u8]) -> Vec<f32> {
        let normalize = |action: f64, low: f64, high: f64| match self.kind() {
            ActionKind::Discrete => (action.clamp(low, high) - low) as f32,
            ActionKind::Continuous if high > low => (2.0 * (action - low) / (high - low) - 1.0) as f32,
            ActionKind::Continuous => 0.0,
        };
        let actions = self.field.dtype.to_f64(column);
        actions.into_iter().zip(self.bounds()).map(|(action, (low, high))| normalize(action, low, high)).collect()
    }

    /// The ONNX file of a model that plays `output` [1, B, A]: an action in [-1, 1], or a score for each choice.
    pub(crate) fn encode_onnx(&self, output: Value<'_>) -> Vec<u8> {
        let Field { name, dtype, shape, .. } = &self.field;
        let graph = output.graph;
        let from_bounds = |f: fn(f64, f64) -> f64| {
            let values: Vec<f32> = self.bounds().take(self.size()).map(|(low, high)| f(low, high) as f32).collect();
            graph.floats(&values, &[self.size()])
        };
        let action = match self.kind() {
            ActionKind::Discrete => output.argmax(2) + graph.ints(&[self.field.bounds(0).0 as i64]),
            ActionKind::Continuous => {
                let scaled = output * from_bounds(|low, high| (high - low) / 2.0);
                let shifted = scaled + from_bounds(|low, high| (high + low) / 2.0);
                let clamped = shifted.clamp(from_bounds(|low, _| low), from_bounds(|_, high| high));
                if self.is_whole { clamped.apply("Round", &[]) } else { clamped }
            }
        };
        let batched_shape: Vec<i64> = std::iter::once(-1).chain(shape.iter().map(|&side| side as i64)).collect();
        graph.encode(action.reshape(&batched_shape), name, *dtype, shape)
    }

    /// The bounds `(low, high)` of each element of a column, repeated without end.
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
