//! Which of an action's choices an observation allows. See `Schema.action_mask` in `experience.proto`.

use std::ops::Range;

use crate::field::Field;
use crate::schema::Schema;
use crate::v1::Dtype;
use crate::{Invalid, require};

#[derive(Debug, Clone)]
pub struct ActionMask {
    /// The index of its observation field.
    pub field: usize,
    dtype: Dtype,
    row_bytes: usize,
    action_dtype: Dtype,
    choices: Vec<Choice>,
}

/// One element of the action that is a choice.
#[derive(Debug, Clone)]
struct Choice {
    element: usize,
    first_value: f64,
    /// Its entries in the mask.
    entries: Range<usize>,
}

impl ActionMask {
    /// The name of a mask that comes beside the environment's observation. Networks do not observe it.
    pub const BESIDE_OBSERVATION: &str = "action_mask";
    /// The name of a mask that is a part of the environment's observation.
    pub const IN_OBSERVATION: &str = "observation.action_mask";

    pub(crate) fn new(schema: &Schema, name: &str) -> Result<Self, Invalid> {
        let field = schema.observation().iter().position(|field| field.name == name);
        let field = field.ok_or_else(|| Invalid(format!("the action mask {name:?} is no field of the observation")))?;
        let action = schema.action();
        let mut choices = Vec::new();
        let mut end = 0;
        for (element, _) in schema.action_elements().enumerate().filter(|(_, part)| part.categorical) {
            let entries = end..end + action.choices(element);
            end = entries.end;
            choices.push(Choice { element, first_value: action.bounds(element).0, entries });
        }
        let mask: &Field = &schema.observation()[field];
        require!(
            mask.elements() == end,
            "the action mask {name:?} has {} elements, but the action's choices have {end} values",
            mask.elements()
        );
        Ok(Self { field, dtype: mask.dtype, row_bytes: mask.row_bytes(), action_dtype: action.dtype, choices })
    }

    pub fn row_bytes(&self) -> usize {
        self.row_bytes
    }

    /// Whether each value of each choice is allowed. Of stacked `frames`, only the newest counts.
    pub fn allowed(&self, frames: &[u8]) -> Vec<bool> {
        let newest = &frames[frames.len() - self.row_bytes..];
        self.dtype.to_f32(newest).into_iter().map(|entry| entry != 0.0).collect()
    }

    /// Refuses the mask of a state that is not terminal, if it leaves some choice no value.
    pub fn check_live(&self, frames: &[u8]) -> Result<(), Invalid> {
        let allowed = self.allowed(frames);
        for Choice { element, entries, .. } in &self.choices {
            let what = if self.choices.len() > 1 { format!("value of action[{element}]") } else { "action".into() };
            require!(
                allowed[entries.clone()].contains(&true),
                "an action mask that allows no {what}, in a state that is not terminal; if nothing can follow it, \
                 terminate the episode"
            );
        }
        Ok(())
    }

    /// Refuses an `action` that the mask forbids. The action is within its bounds.
    pub fn check_played(&self, frames: &[u8], action: &[u8]) -> Result<(), Invalid> {
        let allowed = self.allowed(frames);
        let values = self.action_dtype.to_f64(action);
        for Choice { element, first_value, entries } in &self.choices {
            let value = values[*element];
            let name = || if values.len() > 1 { format!("action[{element}]") } else { "action".into() };
            require!(
                allowed[entries.clone()].get((value - first_value) as usize) == Some(&true),
                "{} = {value} is forbidden by its action mask; to ignore masks, set use_masks = false",
                name()
            );
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Ending, Segment, Segments, v1};

    fn schema() -> Schema {
        let action =
            Field { shape: vec![2], low: vec![-1.0, 0.0], high: vec![1.0, 1.0], ..Field::discrete("action", 1) };
        let schema = Schema::new(vec![Field::new("action_mask", Dtype::Bool, &[5])], action, vec![]).unwrap();
        schema.with_mask("action_mask").unwrap()
    }

    fn check(action: [i64; 2], next_mask: [u8; 5], ending: Ending) -> Result<(), String> {
        let mut segment = Segment::starting_at(0, 0, &[[1, 0, 1, 0, 1]]);
        segment.push(&[&action.map(i64::to_le_bytes).concat(), &[0; 4]], &[next_mask]);
        segment.header.ending = ending;
        Segments::check(&schema(), &v1::Segments::pack(&schema(), &[segment])).map(drop).map_err(|error| error.0)
    }

    #[test]
    fn a_shard_refuses_a_forbidden_action_and_an_empty_mask_unless_the_episode_has_terminated() {
        assert_eq!(check([-1, 1], [0; 5], Ending::Terminated), Ok(()));
        assert_eq!(check([1, 1], [0, 1, 0, 1, 0], Ending::Truncated), Ok(()));
        assert!(check([0, 1], [1; 5], Ending::Continues).unwrap_err().contains("action[0] = 0 is forbidden"));
        assert!(check([1, 0], [1; 5], Ending::Continues).unwrap_err().contains("action[1] = 0 is forbidden"));
        assert!(check([1, 1], [1, 1, 1, 0, 0], Ending::Truncated).unwrap_err().contains("no value of action[1]"));
    }

    #[test]
    fn a_mask_survives_the_wire_and_must_fit_the_action() {
        assert_eq!(Schema::try_from(&v1::Schema::from(&schema())), Ok(schema()));
        let other = Schema::new(schema().observation().into(), Field::discrete("action", 4), vec![]).unwrap();
        assert!(other.with_mask("action_mask").unwrap_err().0.contains("has 5 elements, but"));
    }
}
