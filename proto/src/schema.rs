//! What a step consists of.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use crate::action_mask::ActionMask;
use crate::field::Field;
use crate::v1::{self, Dtype};
use crate::{Invalid, action_parts, require};

const MAX_FIELDS: usize = 256;

/// The fields of a step. A value of this type has passed every check.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Unchecked")]
pub struct Schema {
    observation: Vec<Field>,
    action: Field,
    extras: Vec<Field>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    action_parts: Vec<Field>,
    #[serde(skip_serializing_if = "String::is_empty")]
    action_mask: String,
}

#[derive(Deserialize)]
struct Unchecked {
    observation: Vec<Field>,
    /// An action with parts may leave this out.
    action: Option<Field>,
    extras: Vec<Field>,
    #[serde(default)]
    action_parts: Vec<Field>,
    #[serde(default)]
    action_mask: String,
}

impl Schema {
    pub fn new(observation: Vec<Field>, action: Field, extras: Vec<Field>) -> Result<Self, Invalid> {
        require!(!observation.is_empty(), "the observation has no fields");
        let count = observation.len() + extras.len();
        require!(count <= MAX_FIELDS, "the schema has {count} fields; the limit is {MAX_FIELDS}");
        observation.iter().chain([&action]).chain(&extras).try_for_each(Field::check)?;
        require!(action.name == "action", "the action field is named {:?}; name it \"action\"", action.name);

        let schema = Self { observation, action, extras, action_parts: Vec::new(), action_mask: String::new() };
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

    /// A schema whose action is a Dict or a Tuple with these leaves.
    #[doc(hidden)]
    pub fn with_parts(observation: Vec<Field>, action_parts: Vec<Field>, extras: Vec<Field>) -> Result<Self, Invalid> {
        let schema = Self::new(observation, action_parts::joined(&action_parts)?, extras)?;
        Ok(Self { action_parts, ..schema })
    }

    /// The same schema, in which the observation field of this name is the action mask.
    #[doc(hidden)]
    pub fn with_mask(self, name: &str) -> Result<Self, Invalid> {
        ActionMask::new(&self, name)?;
        Ok(Self { action_mask: name.to_owned(), ..self })
    }

    #[doc(hidden)]
    pub fn with_extras(&self, extras: Vec<Field>) -> Result<Self, Invalid> {
        let Self { extras, .. } = Self::new(self.observation.clone(), self.action.clone(), extras)?;
        Ok(Self { extras, ..self.clone() })
    }

    pub fn observation(&self) -> &[Field] {
        &self.observation
    }

    pub fn action(&self) -> &Field {
        &self.action
    }

    /// The leaves of a Dict or Tuple action. It is empty for any other.
    #[doc(hidden)]
    pub fn action_parts(&self) -> &[Field] {
        &self.action_parts
    }

    /// For each element of the action, the part that it belongs to, or else the action's own field.
    #[doc(hidden)]
    pub fn action_elements(&self) -> impl Iterator<Item = &Field> {
        let parts = if self.action_parts.is_empty() { std::slice::from_ref(&self.action) } else { &self.action_parts };
        parts.iter().flat_map(|part| std::iter::repeat_n(part, part.elements()))
    }

    /// Refuses a choice that is no whole number, in a column of actions that are within their bounds.
    #[doc(hidden)]
    pub fn check_choices(&self, actions: &[u8]) -> Result<(), Invalid> {
        action_parts::check_choices(&self.action_parts, &self.action, actions)
    }

    #[doc(hidden)]
    pub fn mask(&self) -> Option<ActionMask> {
        if self.action_mask.is_empty() { None } else { ActionMask::new(self, &self.action_mask).ok() }
    }

    /// The observation's fields as the environment gives them, without a mask that comes last and beside them.
    #[doc(hidden)]
    pub fn observed(&self) -> &[Field] {
        match &self.observation[..] {
            [observed @ .., last]
                if !observed.is_empty()
                    && last.name == self.action_mask
                    && last.name == ActionMask::BESIDE_OBSERVATION =>
            {
                observed
            }
            all => all,
        }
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
        let all_alike = |fields: &[Field], others: &[Field]| {
            fields.len() == others.len() && fields.iter().zip(others).all(|(field, other)| are_alike(field, other))
        };
        all_alike(&self.observation, &other.observation)
            && are_alike(&self.action, &other.action)
            && all_alike(&self.action_parts, &other.action_parts)
            && self.action_mask == other.action_mask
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
        let Unchecked { observation, action, extras, action_parts, action_mask } = fields;
        let schema = if action_parts.is_empty() {
            Self::new(observation, action.ok_or_else(|| Invalid("the schema has no action".into()))?, extras)?
        } else {
            let schema = Self::with_parts(observation, action_parts, extras)?;
            require!(
                action.is_none_or(|action| action.check().is_ok() && are_alike(&action, &schema.action)),
                "the action is not its parts end to end; leave it unset, and it is worked out from them"
            );
            schema
        };
        if action_mask.is_empty() { Ok(schema) } else { schema.with_mask(&action_mask) }
    }
}

impl TryFrom<&v1::Schema> for Schema {
    type Error = Invalid;

    fn try_from(schema: &v1::Schema) -> Result<Self, Invalid> {
        let fields = |fields: &[v1::Field]| fields.iter().map(Field::from).collect();
        Self::try_from(Unchecked {
            observation: fields(&schema.observation),
            action: schema.action.as_ref().map(Field::from),
            extras: fields(&schema.extras),
            action_parts: fields(&schema.action_parts),
            action_mask: schema.action_mask.clone(),
        })
    }
}

impl From<&Schema> for v1::Schema {
    fn from(schema: &Schema) -> Self {
        Self {
            observation: schema.observation.iter().map(Into::into).collect(),
            action: Some((&schema.action).into()),
            extras: schema.extras.iter().map(Into::into).collect(),
            action_parts: schema.action_parts.iter().map(Into::into).collect(),
            action_mask: schema.action_mask.clone(),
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
