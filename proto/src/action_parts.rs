//! An action with parts, as one field that holds their elements end to end.

use crate::field::Field;
use crate::v1::Dtype;
use crate::{Invalid, require};

/// A float32 holds every whole number up to this size.
const MAX_EXACT_IN_FLOAT32: f64 = (1 << 24) as f64;
const MAX_PARTS: usize = 256;
const MAX_ELEMENTS: usize = 1 << 20;

/// The field "action" of an action with these parts.
pub fn joined(parts: &[Field]) -> Result<Field, Invalid> {
    require!(parts.len() <= MAX_PARTS, "the action has {} parts; the limit is {MAX_PARTS}", parts.len());
    parts.iter().try_for_each(Field::check)?;
    let elements: usize = parts.iter().map(Field::elements).sum();
    require!(elements <= MAX_ELEMENTS, "the action's parts have {elements} elements; the limit is {MAX_ELEMENTS}");

    let categorical = parts.iter().all(|part| part.categorical);
    let dtype = if categorical { Dtype::Int64 } else { Dtype::Float32 };
    let mut action = Field { categorical, ..Field::new("action", dtype, &[elements]) };
    for (index, part) in parts.iter().enumerate() {
        let name = &part.name;
        require!(
            name.starts_with("action.") && parts[..index].iter().all(|earlier| earlier.name != *name),
            "a part of the action is named {name:?}; give each its own name that starts with \"action.\""
        );
        for (low, high) in (0..part.elements()).map(|element| part.bounds(element)) {
            require!(
                categorical || !part.categorical || low.abs().max(high.abs()) <= MAX_EXACT_IN_FLOAT32,
                "{name:?} is a choice beside amounts, so its values must be within {MAX_EXACT_IN_FLOAT32} of 0"
            );
            action.low.push(low.max(f32::MIN.into()));
            action.high.push(high.min(f32::MAX.into()));
        }
    }
    Ok(action)
}

/// Refuses a choice that is not a whole number, which only a float32 column of mixed parts can hold.
pub fn check_choices(parts: &[Field], action: &Field, column: &[u8]) -> Result<(), Invalid> {
    if action.categorical || !parts.iter().any(|part| part.categorical) {
        return Ok(());
    }
    let part_of_each = parts.iter().flat_map(|part| std::iter::repeat_n(part, part.elements())).cycle();
    for (value, part) in action.dtype.to_f64(column).into_iter().zip(part_of_each) {
        require!(!part.categorical || value.fract() == 0.0, "{:?} is {value}; a choice is a whole number", part.name);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_join_as_choices_or_as_floats_and_a_choice_stays_whole() {
        let gear = Field::discrete("action.gear", 3);
        let choices = joined(&[gear.clone(), Field::discrete("action.light", 2)]).unwrap();
        assert_eq!((choices.dtype, choices.categorical, choices.high), (Dtype::Int64, true, vec![2.0, 1.0]));

        let parts = [gear.clone(), Field::new("action.force", Dtype::Float32, &[])];
        let mixed = joined(&parts).unwrap();
        assert_eq!((mixed.dtype, &mixed.high[..]), (Dtype::Float32, &[2.0, f32::MAX.into()][..]));
        let column = |values: [f32; 2]| values.map(f32::to_le_bytes).concat();
        assert_eq!(check_choices(&parts, &mixed, &column([2.0, 0.5])), Ok(()));
        assert!(check_choices(&parts, &mixed, &column([0.5, 2.0])).unwrap_err().0.contains("\"action.gear\" is 0.5"));
        assert!(joined(&[gear.clone(), gear]).unwrap_err().0.contains("its own name"));
    }
}
