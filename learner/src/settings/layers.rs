//! Merging the layers of settings. The built-in layers name every key, so any other is a mistake.
//!
//! From the weakest up: the run's defaults, the preset, what `adapt` chose, the tuned values, and the user's.

use covey_agents::{Preset, nearest};
use covey_proto::{Invalid, require};
use toml::{Table, Value};

pub const DEFAULTS: &str = include_str!("defaults.toml");
/// The table in which a run records what `adapt` chose.
pub const ADAPTED: &str = "adapted";
/// The tables whose keys are not fixed.
pub const FREE_TABLES: [&str; 3] = ["env_kwargs", "spaces", ADAPTED];

/// A dotted key and its value.
pub type Leaf = (String, Value);

/// The run's defaults and the preset's layers, each with its `[adapt_to]` and `[tuned]` tables.
pub fn built_in_layers(preset: &Preset) -> Vec<Table> {
    let defaults = DEFAULTS.parse().expect("the tests load the defaults");
    std::iter::once(defaults).chain(preset.layers()).collect()
}

/// Every key of a run with this preset, with its default.
pub fn defaults(preset: &Preset) -> Table {
    let mut settings = Table::new();
    for mut layer in built_in_layers(preset) {
        layer.retain(|key, _| key != "tuned" && key != "adapt_to");
        assign_all(&mut settings, leaves(&layer));
    }
    settings.extend(FREE_TABLES.map(|name| (name.into(), Table::new().into())));
    settings
}

pub fn keys(preset: &Preset) -> Vec<String> {
    leaves(&defaults(preset)).into_iter().map(|(key, _)| key).collect()
}

/// The tuned values for this environment. Under `auto` there are only the run's own, such as Atari's frame stack.
pub fn tuned(preset: &Preset, env: &str, is_atari: bool, is_auto: bool) -> Vec<Leaf> {
    let mut ids = vec![env.rsplit_once(':').map_or(env, |(_module, id)| id)];
    if is_atari {
        ids.extend(["ALE/", "(Atari)"]);
    }
    let mut layers = built_in_layers(preset);
    if is_auto {
        layers.truncate(1);
    }
    let by_pattern = layers.iter().filter_map(|layer| layer.get("tuned")?.as_table()).flatten();
    let matching = by_pattern.filter(|(pattern, _)| ids.iter().any(|id| matches(pattern, id)));
    matching.filter_map(|(_, values)| values.as_table()).flat_map(leaves).collect()
}

/// A `*` at either end of the pattern stands for anything.
fn matches(pattern: &str, id: &str) -> bool {
    let core = pattern.trim_matches('*');
    match (pattern.starts_with('*'), pattern.ends_with('*')) {
        (true, true) => id.contains(core),
        (true, false) => id.ends_with(core),
        (false, true) => id.starts_with(core),
        (false, false) => id == core,
    }
}

/// Every value with its dotted key. An entry of a free table stays whole, even if it is a table.
pub fn leaves(table: &Table) -> Vec<Leaf> {
    let leaves_of = |(key, value): (&String, &Value)| match value {
        Value::Table(inner) if FREE_TABLES.contains(&key.as_str()) => {
            inner.iter().map(|(name, value)| (format!("{key}.{name}"), value.clone())).collect()
        }
        Value::Table(inner) if !is_free(key) => {
            leaves(inner).into_iter().map(|(name, value)| (format!("{key}.{name}"), value)).collect()
        }
        _ => vec![(key.clone(), value.clone())],
    };
    table.iter().flat_map(leaves_of).collect()
}

/// Whether the dotted key is one of these, or is in a table that is.
pub fn is_within(key: &str, names: &[&str]) -> bool {
    names.iter().any(|name| key.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with('.')))
}

fn is_free(key: &str) -> bool {
    key.split_once('.').is_some_and(|(table, _)| FREE_TABLES.contains(&table))
}

pub fn assign_all(settings: &mut Table, values: impl IntoIterator<Item = Leaf>) {
    for (key, value) in values {
        assign(settings, &key, value);
    }
}

/// The value at a dotted key.
pub fn get<'a>(settings: &'a Table, key: &str) -> Option<&'a Value> {
    match key.split_once('.') {
        Some((first, rest)) => get(settings.get(first)?.as_table()?, rest),
        None => settings.get(key),
    }
}

pub fn assign(settings: &mut Table, key: &str, value: Value) {
    let Some((first, rest)) = key.split_once('.') else {
        let value = coerce_like(settings.get(key), value);
        settings.insert(key.into(), value);
        return;
    };
    if !settings.get(first).is_some_and(Value::is_table) {
        settings.insert(first.into(), Table::new().into());
    }
    if let Some(Value::Table(inner)) = settings.get_mut(first) {
        assign(inner, rest, value);
    }
}

/// Gives a number the type of the value that it replaces, so that `1e6` can be a count and `1` a rate.
fn coerce_like(old: Option<&Value>, new: Value) -> Value {
    match (old, new) {
        (Some(Value::Integer(_)), Value::Float(number)) if number.fract() == 0.0 && number.abs() < 1e18 => {
            (number as i64).into()
        }
        (Some(Value::Float(_)), Value::Integer(number)) => (number as f64).into(),
        (Some(Value::Array(old)), Value::Array(items)) => {
            Value::Array(items.into_iter().map(|item| coerce_like(old.first(), item)).collect())
        }
        (_, new) => new,
    }
}

pub fn check_known(key: &str, keys: &[String], algo: &str) -> Result<(), Invalid> {
    if is_free(key) || keys.iter().any(|known| known == key) {
        return Ok(());
    }
    require!(!FREE_TABLES.contains(&key), "{key} is a table; set one entry as {key}.NAME=VALUE");
    let inside: Vec<&str> = keys
        .iter()
        .map(String::as_str)
        .filter(|known| known.strip_prefix(key).is_some_and(|rest| rest.starts_with('.')))
        .collect();
    require!(inside.is_empty(), "{key} is a table of settings; set one of {}", inside.join(", "));
    let has_it = |preset: &Preset| preset.layers().iter().flat_map(leaves).any(|(known, _)| known == key);
    let owners: Vec<&str> = Preset::all().filter(has_it).map(|preset| preset.name).collect();
    require!(owners.is_empty(), "{algo} has no setting {key:?}; it belongs to {}", owners.join(", "));
    let hint = nearest(key, keys.iter().map(String::as_str))
        .map_or("`covey settings` lists them".into(), |near| format!("did you mean {near:?}?"));
    Err(Invalid(format!("there is no setting {key:?}; {hint}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tuned_and_adapted_values_name_real_settings_and_spare_what_defines_the_method() {
        for preset in Preset::all() {
            let keys = keys(&preset);
            let layers = built_in_layers(&preset);
            let tables = layers.iter().flat_map(|layer| ["tuned", "adapt_to"].map(|name| layer.get(name))).flatten();
            for values in tables.flat_map(|table| table.as_table().unwrap().values()) {
                for (key, _) in leaves(values.as_table().unwrap()) {
                    assert!(keys.contains(&key), "{}: {key}", preset.name);
                    assert!(!key.starts_with("ensemble.") && key != "blend.rule", "{}: {key}", preset.name);
                    assert!(key != "utd" || !["redq", "aqe"].contains(&preset.name), "{}", preset.name);
                }
            }
        }
    }
}
