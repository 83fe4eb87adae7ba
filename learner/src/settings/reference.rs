//! The reference of all settings, made from the comments in the files that hold their defaults.

use covey_agents::{Part, Preset};
use toml::{Table, Value};

use super::layers::{DEFAULTS, leaves};

/// In Markdown: of every algorithm, or of only one.
pub fn reference(only: Option<Preset>) -> String {
    let presets: Vec<Preset> = only.map_or_else(|| Preset::all().collect(), |preset| vec![preset]);
    let mut parts = vec![Part { name: "run", text: DEFAULTS }];
    for part in presets.iter().flat_map(Preset::parts) {
        parts.extend(parts.iter().all(|known| known.name != part.name).then_some(part));
    }
    let mut text =
        "# Settings reference\n\n`covey settings` prints this page from the files that hold the defaults, and \
                    `covey settings ALGO` one algorithm's share of it.\n"
            .to_owned();
    for part in parts {
        let takes_it = |preset: &&Preset| preset.parts().any(|own| own.name == part.name);
        let users: Vec<_> = presets.iter().filter(takes_it).map(|preset| format!("`{}`", preset.name)).collect();
        let users =
            if users.len() % presets.len() == 0 { String::new() } else { format!("For {}.\n\n", users.join(", ")) };
        let (about, rows) = read(part.text);
        if !rows.is_empty() {
            let about = if about.is_empty() { about } else { about + "\n\n" };
            let rows: String = rows.iter().map(Row::to_markdown).collect();
            text += &format!("\n## {}\n\n{about}{users}| key and default | meaning |\n|---|---|\n{rows}", part.name);
        }
    }
    text += "\n## Presets\n\nWhat each changes of the above, and the environments for which it has tuned values.\n\n";
    text + "| name | settings | tuned for |\n|---|---|---|\n" + &presets.iter().map(preset_row).collect::<String>()
}

/// A comment, and the table's header or the keys from there to the next comment or empty line.
#[derive(Default)]
struct Row {
    meaning: String,
    defaults: Vec<String>,
}

impl Row {
    fn to_markdown(&self) -> String {
        let meaning =
            if self.meaning.is_empty() { "Its own default for a key described above." } else { &self.meaning };
        format!("| {} | {} |\n", self.defaults.join("<br>"), meaning.replace('"', "`"))
    }
}

/// The comment at the head of the file, if an empty line sets it apart, and the rows.
fn read(file: &str) -> (String, Vec<Row>) {
    let mut rows = Vec::new();
    let mut row = Row::default();
    let mut table = "";
    for line in file.lines().take_while(|line| !line.starts_with("[tuned")).chain([""]) {
        if line.is_empty() || (line.starts_with('#') && !row.defaults.is_empty()) {
            rows.push(std::mem::take(&mut row));
        }
        match line.strip_prefix('#') {
            Some(item) if item.starts_with("  ") => row.meaning += &format!("<br>{}", item.trim()),
            Some(comment) => row.meaning = (row.meaning + comment).trim().to_owned(),
            None if line.starts_with('[') => {
                table = line;
                row.defaults.extend((!row.meaning.is_empty()).then(|| format!("`{table}`")));
            }
            None => row.defaults.extend(assignments(&format!("{table}\n{line}").parse().unwrap_or_default())),
        }
    }
    let about = rows.first().filter(|row| row.defaults.is_empty()).map(|row| row.meaning.clone());
    (about.unwrap_or_default(), rows.into_iter().filter(|row| !row.defaults.is_empty()).collect())
}

fn preset_row(preset: &Preset) -> String {
    let mut own = preset.layers().pop().unwrap_or_default();
    let mut tuned: Vec<String> = Vec::new();
    for layer in preset.layers() {
        for env in layer.get("tuned").and_then(Value::as_table).into_iter().flat_map(Table::keys) {
            tuned.extend(Some(format!("`{env}`")).filter(|env| !tuned.contains(env)));
        }
    }
    own.retain(|key, _| key != "tuned");
    format!("| `{}` | {} | {} |\n", preset.name, assignments(&own).join(", "), tuned.join(", "))
}

fn assignments(values: &Table) -> Vec<String> {
    leaves(values).iter().map(|(key, value)| format!("`{key} = {value}`")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_key_of_every_part_is_described() {
        for preset in Preset::all() {
            let rows = [DEFAULTS].into_iter().chain(preset.parts().map(|part| part.text)).flat_map(|text| read(text).1);
            let described: String = rows.filter(|row| !row.meaning.is_empty()).flat_map(|row| row.defaults).collect();
            for (key, _) in preset.parts().flat_map(|part| leaves(&part.text.parse().unwrap())) {
                assert!(
                    key.starts_with("tuned.") || described.contains(&format!("`{key} = ")),
                    "{}: {key}",
                    preset.name
                );
            }
        }
    }
}
