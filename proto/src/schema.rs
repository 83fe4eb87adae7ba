//! What a step consists of.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use crate::field::Field;
use crate::v1::{self, Dtype};
use crate::{Invalid, require};

const MAX_FIELDS: usize = 256;

/// The fields of a step. A value of this type has passed every check.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Unchecked")]
pub struct Schema {
    observation: Vec<Field>,
    action: Field,
    extras: Vec<Field>,
}

#[derive(Deserialize)]
struct Unchecked {
    observation: Vec<Field>,
    action: Field,
    extras: Vec<Field>,
}

impl Schema {
    pub fn new(observation: Vec<Field>, action: Field, extras: Vec<Field>) -> Result<Self, Invalid> {
        require!(!observation.is_empty(), "the observation has no fields");
        let count = observation.len() + extras.len();
        require!(count <= MAX_FIELDS, "the schema has {count} fields; the limit is {MAX_FIELDS}");
        observation.iter().chain([&action]).chain(&extras).try_for_each(Field::check)?;
        require!(action.name == "action", "the action field is named {:?}; name it \"action\"", action.name);

        let schema = Self { observation, action, extras };
        let mut names = HashSet::new();
        for field in schema.batch_fields(1) {
            require!(
                names.insert(field.name.clone()),
                "the name {:?} is used twice, or is one that sampled rows need; rename the field",
                field.name
            );
        }
        Ok(schema)
    }

    pub fn observation(&self) -> &[Field] {
        &self.observation
    }

    pub fn action(&self) -> &Field {
        &self.action
    }

    pub fn extras(&self) -> &[Field] {
        &self.extras
    }

    /// The schema as an environment has it, with none of the fields that an actor adds.
    pub fn without_extras(&self) -> Self {
        Self { extras: Vec::new(), ..self.clone() }
    }

    /// Whether a policy for one fits the other. Bounds that shards do not enforce may differ.
    pub fn is_like(&self, other: &Self) -> bool {
        self.observation.len() == other.observation.len()
            && self.observation.iter().zip(&other.observation).all(|(field, other)| are_alike(field, other))
            && are_alike(&self.action, &other.action)
    }

    /// The fields with one row for each step: action, reward, then the extras.
    pub fn step_fields(&self) -> Vec<Field> {
        [self.action.clone(), scalar("reward")].into_iter().chain(self.extras.iter().cloned()).collect()
    }

    /// The columns of sampled rows, in the order of `SampleResponse`. Bounds are left out.
    pub fn batch_fields(&self, frame_stack: usize) -> Vec<Field> {
        let frames: &[usize] = if frame_stack > 1 { &[frame_stack] } else { &[] };
        let unbounded = |field: &Field| Field::new(&field.name, field.dtype, &field.shape);
        let mut fields = Vec::new();
        for prefix in ["", "next_"] {
            for field in &self.observation {
                let shape = [frames, &field.shape].concat();
                fields.push(Field::new(&format!("{prefix}{}", field.name), field.dtype, &shape));
            }
        }
        fields.extend([unbounded(&self.action), scalar("reward"), scalar("discount")]);
        fields.extend(self.extras.iter().map(unbounded));
        fields.extend([Field::new("key", Dtype::Uint64, &[]), scalar("mass")]);
        fields
    }
}

fn are_alike(field: &Field, other: &Field) -> bool {
    let same_bounds = |element| {
        let (low, high) = field.bounds(element);
        let (other_low, other_high) = other.bounds(element);
        low as f32 == other_low as f32 && high as f32 == other_high as f32
    };
    field.name == other.name
        && field.dtype == other.dtype
        && field.shape == other.shape
        && field.categorical == other.categorical
        && (!field.has_enforced_bounds() || (0..field.elements()).all(same_bounds))
}

fn scalar(name: &str) -> Field {
    Field::new(name, Dtype::Float32, &[])
}

impl TryFrom<Unchecked> for Schema {
    type Error = Invalid;

    fn try_from(fields: Unchecked) -> Result<Self, Invalid> {
        Self::new(fields.observation, fields.action, fields.extras)
    }
}

impl TryFrom<&v1::Schema> for Schema {
    type Error = Invalid;

    fn try_from(schema: &v1::Schema) -> Result<Self, Invalid> {
        let action = schema.action.as_ref().ok_or_else(|| Invalid("the schema has no action".into()))?;
        let fields = |fields: &[v1::Field]| fields.iter().map(Field::from).collect();
        Self::new(fields(&schema.observation), action.into(), fields(&schema.extras))
    }
}

impl From<&Schema> for v1::Schema {
    fn from(schema: &Schema) -> Self {
        Self {
            observation: schema.observation.iter().map(Into::into).collect(),
            action: Some((&schema.action).into()),
            extras: schema.extras.iter().map(Into::into).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_observation(field: Field) -> Result<Schema, Invalid> {
        Schema::new(vec![field], Field::discrete("action", 2), vec![])
    }

    #[test]
    fn a_schema_survives_the_wire() {
        let schema = with_observation(Field::bounded("observation", &[-1.0, 0.0], &[1.0, 300.0])).unwrap();
        assert_eq!(Schema::try_from(&v1::Schema::from(&schema)), Ok(schema));
    }

    #[test]
    fn a_field_that_makes_no_sense_is_refused_with_the_reason() {
        let plain = Field::new("x", Dtype::Float32, &[2]);
        let cases = [
            (Field::new("", Dtype::Float32, &[1]), "name must have"),
            (Field::new("reward", Dtype::Float32, &[1]), "used twice"),
            (Field::new("x", Dtype::Unspecified, &[1]), "no dtype"),
            (Field::new("x", Dtype::Uint8, &[4, 0]), "shape [4, 0]"),
            (Field::new("x", Dtype::Uint8, &[usize::MAX, 2]), "elements"),
            (Field::bounded("x", &[1.0], &[0.0]), "in order"),
            (Field::bounded("x", &[f64::NAN], &[0.0]), "finite"),
            (Field { low: vec![0.0; 3], high: vec![1.0; 3], ..plain.clone() }, "none, one or 2"),
            (Field { categorical: true, ..plain }, "integer dtype"),
            (Field::discrete("x", 1 << 40), "choices"),
        ];
        for (field, expected) in cases {
            let error = with_observation(field).unwrap_err().0;
            assert!(error.contains(expected), "{error:?} lacks {expected:?}");
        }
    }
}
