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
    choices: Option<u32>,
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
    let action = field("action", action)?;
    require!(!action.low.is_empty(), "spaces.action needs `choices`, or finite `low` and `high`");
    Schema::new(fields("observation", observation)?, action, Vec::new()).map(Some)
}

/// A table of tables is a space with named parts.
fn fields(name: &str, space: &Value) -> Result<Vec<Field>, Invalid> {
    match space.as_table().filter(|parts| !parts.is_empty() && parts.values().all(Value::is_table)) {
        Some(parts) => {
            let parts = parts.iter().map(|(key, part)| fields(&format!("{name}.{key}"), part));
            Ok(parts.collect::<Result<Vec<_>, _>>()?.concat())
        }
        None => Ok(vec![field(name, space)?]),
    }
}

fn field(name: &str, space: &Value) -> Result<Field, Invalid> {
    let malformed =
        || Invalid(format!("spaces.{name} is {space}; write a table such as {{ shape = [4] }} or {{ choices = 2 }}"));
    let Space { shape, dtype, low, high, choices } = read_settings(space.as_table().ok_or_else(malformed)?)
        .map_err(|error| Invalid(format!("in spaces.{name}, {error}")))?;
    let shape = shape.map(|sides| sides.into_iter().map(|side| side as usize).collect::<Vec<_>>());
    if let Some(choices) = choices {
        require!(
            choices > 0 && low.is_none() && high.is_none() && dtype.is_none(),
            "spaces.{name}.choices must be at least 1, and takes the place of dtype, low and high"
        );
        return Ok(Field { shape: shape.unwrap_or_default(), ..Field::discrete(name, choices as usize) });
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
            ("{ shape = [4] }", "{ shape = [2] }", "needs `choices`, or finite"),
            ("{ shape = [4] }", "{ low = -inf, high = inf }", "needs `choices`, or finite"),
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
