//! Merging the layers of settings. The built-in layers name every key, so any other is a mistake.

use covey_agents::{Preset, nearest};
use covey_proto::{Invalid, require};
use toml::{Table, Value};

pub const DEFAULTS: &str = include_str!("defaults.toml");
/// The tables whose keys are the user's to choose.
const FREE_TABLES: [&str; 2] = ["env_kwargs", "spaces"];
const VARIABLE_PREFIX: &str = "COVEY_";
/// The variables that are not settings of a run.
const OTHER_VARIABLES: [&str; 5] =
    ["COVEY_PYTHON", "COVEY_LOG", "COVEY_LOG_FORMAT", "COVEY_TOKEN", "COVEY_WRITER_TOKEN"];

/// What the user gave, weakest first.
#[derive(Debug, Clone, Default)]
pub struct Sources {
    pub file: Table,
    /// The process's environment variables. Only those named `COVEY_*` count.
    pub variables: Vec<(String, String)>,
    /// Dotted keys and their values, from flags and `--set`.
    pub assignments: Vec<(String, Value)>,
}

/// Parses a TOML value, or else gives the text itself as a string.
pub fn parse_value(text: &str) -> Value {
    text.trim().parse().unwrap_or_else(|_| text.trim().into())
}

pub fn resolve(sources: &Sources) -> Result<Table, Invalid> {
    let algo = sources
        .text("algo")
        .ok_or_else(|| Invalid("no algorithm was chosen; pass --algo NAME (`covey algos` lists them)".into()))?;
    let env = sources.text("env").unwrap_or_default();
    if let Some(other) = sources.file.get("algo").and_then(Value::as_str).filter(|other| *other != algo) {
        tracing::warn!("the settings file was written for {other:?}, and its values override the preset of {algo:?}");
    }
    let mut settings = built_in(&Preset::named(&algo)?, &env);
    let keys: Vec<String> = leaves(&settings).into_iter().map(|(key, _)| key).collect();

    let mut overrides = leaves(&sources.file);
    for (name, text) in &sources.variables {
        if let Some(assignment) = from_variable(name, text, &keys)? {
            overrides.push(assignment);
        }
    }
    for (key, value) in &sources.assignments {
        overrides.extend(leaves(&Table::from_iter([(key.clone(), value.clone())])));
    }
    for (key, value) in overrides {
        check_known(&key, &keys, &algo)?;
        assign(&mut settings, &key, value);
    }
    Ok(settings)
}

/// The values of `settings` that its built-in layers do not give.
pub fn changes(settings: &Table, algo: &str, env: &str) -> Vec<(String, Value)> {
    let defaults = Preset::named(algo).map(|preset| leaves(&built_in(&preset, env))).unwrap_or_default();
    let mut changes = leaves(settings);
    changes.retain(|leaf| !defaults.contains(leaf));
    changes.retain(|(key, _)| key != "algo" && key != "env");
    changes
}

impl Sources {
    /// The strongest value of a top-level key that decides which built-in layers apply.
    fn text(&self, key: &str) -> Option<String> {
        let assigned = self.assignments.iter().rfind(|(name, _)| name == key).map(|(_, value)| value.clone());
        let variable = || self.variables.iter().find(|(name, text)| *name == variable_for(key) && !text.is_empty());
        let value = assigned
            .or_else(|| variable().map(|(_, text)| parse_value(text)))
            .or_else(|| self.file.get(key).cloned())?;
        Some(value.as_str().map_or_else(|| value.to_string(), str::to_owned)).filter(|text| !text.is_empty())
    }
}

/// The run's defaults and the preset, then the tuned values of each for this environment.
fn built_in(preset: &Preset, env: &str) -> Table {
    let defaults = DEFAULTS.parse().expect("the tests load the defaults");
    let mut layers: Vec<Table> = std::iter::once(defaults).chain(preset.layers()).collect();
    let id = env.rsplit_once(':').map_or(env, |(_module, id)| id);
    let tuned_tables: Vec<Value> = layers.iter_mut().filter_map(|layer| layer.remove("tuned")).collect();
    let by_pattern = tuned_tables.iter().filter_map(Value::as_table).flatten();
    let tuned_layers =
        by_pattern.filter(|(pattern, _)| matches(pattern, id)).filter_map(|(_, values)| values.as_table());

    let mut settings = Table::new();
    for (key, value) in layers.iter().chain(tuned_layers).flat_map(leaves) {
        assign(&mut settings, &key, value);
    }
    settings.extend(FREE_TABLES.map(|name| (name.into(), Table::new().into())));
    settings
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
pub fn leaves(table: &Table) -> Vec<(String, Value)> {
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

fn is_free(key: &str) -> bool {
    key.split_once('.').is_some_and(|(table, _)| FREE_TABLES.contains(&table))
}

fn assign(settings: &mut Table, key: &str, value: Value) {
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

fn check_known(key: &str, keys: &[String], algo: &str) -> Result<(), Invalid> {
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

fn variable_for(key: &str) -> String {
    format!("{VARIABLE_PREFIX}{}", key.replace('.', "_").to_uppercase())
}

/// The assignment that a variable makes. One that is a slip away from a setting's is an error. Any
/// other only gets a warning, because Kubernetes makes `COVEY_*` variables for services so named.
fn from_variable(name: &str, text: &str, keys: &[String]) -> Result<Option<(String, Value)>, Invalid> {
    if !name.starts_with(VARIABLE_PREFIX) || OTHER_VARIABLES.contains(&name) || text.is_empty() {
        return Ok(None);
    }
    let normalized = name.replace("__", "_");
    for table in FREE_TABLES {
        if let Some(entry) = normalized.strip_prefix(&format!("{}_", variable_for(table))) {
            return Ok(Some((format!("{table}.{}", entry.to_lowercase()), parse_value(text))));
        }
    }
    let distances = keys.iter().map(|key| (strsim::damerau_levenshtein(&normalized, &variable_for(key)), key));
    match distances.min() {
        Some((0, key)) => Ok(Some((key.clone(), parse_value(text)))),
        Some((distance, key)) if distance <= (key.len() / 4).clamp(1, 2) => {
            Err(Invalid(format!("the variable {name:?} is not a setting; did you mean {}?", variable_for(key))))
        }
        _ => {
            tracing::warn!("ignoring the variable {name:?}, which is not a setting of this run");
            Ok(None)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tuned_values_name_real_settings_and_spare_what_defines_the_method() {
        for preset in Preset::all() {
            let plain = built_in(&preset, "");
            let keys: Vec<String> = leaves(&plain).into_iter().map(|(key, _)| key).collect();
            for tuned in preset.layers().iter().filter_map(|layer| layer.get("tuned")?.as_table()) {
                for (key, _) in tuned.values().flat_map(|values| leaves(values.as_table().unwrap())) {
                    assert!(keys.contains(&key), "{}: {key}", preset.name);
                    assert!(!key.starts_with("ensemble.") && key != "blend.rule", "{}: {key}", preset.name);
                    assert!(key != "utd" || !["redq", "aqe"].contains(&preset.name), "{}", preset.name);
                }
            }
        }
    }
}
