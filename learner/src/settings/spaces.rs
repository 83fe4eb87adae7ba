//! The `spaces` table, which describes an environment that covey does not run itself.

use covey_agents::read_settings;
use covey_proto::{Dtype, Field, Invalid, Schema, require};
use serde::Deserialize;
use toml::{Table, Value};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Space {
    shape: Option<Vec<u32>>,
    dtype: Option<Dtype>,
    low: Option<Bound>,
    high: Option<Bound>,
    choices: Option<Choices>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a count or a list of counts")]
enum Choices {
    All(u32),
    Each(Vec<u32>),
}

/// Whose space a field is in. An observation needs no bounds, whereas an action keeps whichever it has.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Observation,
    Action,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a number or a list of numbers")]
enum Bound {
    All(f64),
    Each(Vec<f64>),
}

/// The schema that the table declares, or `None` if the table is empty.
pub fn schema(spaces: &Table) -> Result<Option<Schema>, Invalid> {
    if spaces.is_empty() {
        return Ok(None);
    }
    let (Some(observation), Some(action), 2) = (spaces.get("observation"), spaces.get("action"), spaces.len()) else {
        let keys: Vec<_> = spaces.keys().collect();
        return Err(Invalid(format!("spaces has {keys:?}; it needs just observation and action")));
    };
    let observation = fields("observation", observation, Side::Observation)?;
    let schema = match &fields("action", action, Side::Action)?[..] {
        [whole] if whole.name == "action" => Schema::new(observation, whole.clone(), Vec::new())?,
        parts => Schema::with_parts(observation, parts.into(), Vec::new())?,
    };
    Ok(Some(schema))
}

/// A table of tables is a space with named parts.
fn fields(name: &str, space: &Value, side: Side) -> Result<Vec<Field>, Invalid> {
    match space.as_table().filter(|parts| !parts.is_empty() && parts.values().all(Value::is_table)) {
        Some(parts) => {
            let text = |key: &String| {
                if side == Side::Action { key.replace('\\', r"\\").replace('.', r"\.") } else { key.clone() }
            };
            let parts = parts.iter().map(|(key, part)| fields(&format!("{name}.{}", text(key)), part, side));
            Ok(parts.collect::<Result<Vec<_>, _>>()?.concat())
        }
        None => Ok(vec![field(name, space, side)?]),
    }
}

fn field(name: &str, space: &Value, side: Side) -> Result<Field, Invalid> {
    let malformed =
        || Invalid(format!("spaces.{name} is {space}; write a table such as {{ shape = [4] }} or {{ choices = 2 }}"));
    let Space { shape, dtype, low, high, choices } = read_settings(space.as_table().ok_or_else(malformed)?)
        .map_err(|error| Invalid(format!("in spaces.{name}, {error}")))?;
    let shape = shape.map(|sides| sides.into_iter().map(|side| side as usize).collect::<Vec<_>>());
    if let Some(choices) = choices {
        let (counts, implied_shape) = match choices {
            Choices::All(count) => (vec![count], Vec::new()),
            Choices::Each(counts) => (counts.clone(), vec![counts.len()]),
        };
        require!(
            !counts.contains(&0) && low.is_none() && high.is_none() && dtype.is_none(),
            "spaces.{name}.choices must be at least 1, and takes the place of dtype, low and high"
        );
        let low = vec![0.0; counts.len()];
        let high = counts.iter().map(|&count| f64::from(count) - 1.0).collect();
        return Ok(Field { shape: shape.unwrap_or(implied_shape), low, high, ..Field::discrete(name, 1) });
    }
    require!(low.is_some() == high.is_some(), "spaces.{name} needs both low and high, or neither");
    let list_length = [&low, &high].into_iter().find_map(|bound| match bound {
        Some(Bound::Each(each)) => Some(each.len()),
        _ => None,
    });
    // Without a shape, the bounds give the length.
    let implied_shape = low.is_some().then(|| vec![list_length.unwrap_or(1)]);
    let shape = shape.or(implied_shape).ok_or_else(malformed)?;
    let [low, high] = [low, high].map(|bound| match bound {
        Some(Bound::Each(each)) => each,
        Some(Bound::All(all)) => vec![all; list_length.unwrap_or(1)],
        None => Vec::new(),
    });
    let unbounded = Field::new(name, dtype.unwrap_or(Dtype::Float32), &shape);
    if side == Side::Action {
        let [low, high] = [low, high]
            .map(|bounds| bounds.iter().map(|bound| bound.clamp(f32::MIN.into(), f32::MAX.into())).collect());
        return Ok(Field { low, high, ..unbounded });
    }
    let has_infinite_bound = low.iter().chain(&high).any(|bound| bound.is_infinite());
    Ok(if has_infinite_bound { unbounded } else { Field { low, high, ..unbounded } })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_become_fields_and_one_bound_stands_for_all() {
        let spaces = toml::toml! {
            observation = { eye = { shape = [8, 8], dtype = "uint8" }, arm = { gear = { choices = 3 } } }
            action = { low = 0, high = [1, 300] }
        };
        let observation =
            vec![Field::new("observation.eye", Dtype::Uint8, &[8, 8]), Field::discrete("observation.arm.gear", 3)];
        let expected = Schema::new(observation, Field::bounded("action", &[0.0; 2], &[1.0, 300.0]), vec![]);
        assert_eq!(schema(&spaces), expected.map(Some));
    }

    #[test]
    fn a_space_that_makes_no_sense_is_refused_with_its_key() {
        for (observation, action, expected) in [
            ("4", "{ choices = 2 }", "spaces.observation is 4"),
            ("{ shap = [4] }", "{ choices = 2 }", "unknown field `shap`"),
            ("{ shape = [4] }", "{ choices = [] }", "must hold 1 to"),
            ("{ shape = [4] }", "{ choices = [3, 2], shape = [3] }", "give none, one or 3"),
            ("{ shape = [4] }", "{ low = 1, high = 0 }", "in order"),
            ("{ shape = [4] }", "{ choices = 0 }", "at least 1"),
            ("{ shape = [4], low = 0 }", "{ choices = 2 }", "both low and high"),
        ] {
            let error =
                schema(&format!("observation = {observation}\naction = {action}").parse().unwrap()).unwrap_err().0;
            assert!(error.contains(expected), "{error}");
        }
    }
}
