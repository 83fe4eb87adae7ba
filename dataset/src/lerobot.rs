//! LeRobot's folders: Parquet tables under `data/`, whose features `meta/info.json` lists.

use std::collections::HashMap;
use std::io::Read;
use std::path::{Path, PathBuf};

use covey_proto::{Field, Invalid, Schema, decode_text, require};
use serde_json::Value;

use crate::folder::{entries, files_ending_in};
use crate::names::{Name, Role, leaf, words};
use crate::sheet::Sheet;

const INFO: &str = "meta/info.json";
const MAX_INFO_BYTES: u64 = 16 << 20;

/// The features that a run's observation is read from, each with the name that its column takes.
pub struct ChosenFeatures(HashMap<String, Name>);

/// One of the features under `observation`.
struct Feature<'a> {
    key: &'a str,
    /// The key's words after `observation`.
    words: Vec<String>,
    dtype: &'a str,
    shape: Vec<usize>,
}

pub fn is_dataset(folder: &Path) -> bool {
    folder.join(INFO).is_file() && folder.join("data").is_dir()
}

/// Version 2 has a file for each episode, and version 3 has several episodes in a file. Both number them in order.
pub fn tables(folder: &Path) -> Result<Vec<PathBuf>, Invalid> {
    let mut tables = Vec::new();
    for chunk in entries(&folder.join("data"))?.iter().filter(|chunk| chunk.is_dir()) {
        tables.extend(files_ending_in(&entries(chunk)?, &["parquet"]));
    }
    require!(!tables.is_empty(), "this LeRobot dataset has no file data/chunk-*/*.parquet");
    Ok(tables)
}

impl ChosenFeatures {
    pub fn of(folder: &Path, schema: &Schema) -> Result<Self, Invalid> {
        let info = read_info(folder).map_err(|error| Invalid(format!("{INFO}: {error}")))?;
        let version = info["codebase_version"].as_str().unwrap_or_default();
        require!(
            version.starts_with("v2.") || version.starts_with("v3."),
            "{INFO} has codebase_version {version:?}; covey reads LeRobot's v2 and v3"
        );
        let listed = info["features"].as_object().ok_or_else(|| Invalid(format!("{INFO} lists no features")))?;
        require!(
            listed.keys().filter_map(|key| Name::parse(key)).any(|name| name.role == Role::Reward),
            "this LeRobot dataset has no reward; add a float32 feature \"next.reward\" with what each frame's action \
             earned, such as 1 on the last frame of a success and 0 elsewhere (lerobot.datasets.dataset_tools has \
             add_features)"
        );
        let features: Vec<_> = listed.iter().filter_map(|(key, entry)| Feature::of(key, entry)).collect();
        let mut names = HashMap::new();
        for field in schema.observed() {
            let chosen = choose(&features, field, schema.observed().len() == 1)?;
            for (index, feature) in chosen.iter().enumerate() {
                require!(
                    feature.dtype != "video",
                    "{} needs the feature {:?}, which is a video, and covey decodes no video; save the dataset with \
                     use_videos=False and that feature's dtype as \"image\", or leave it out of the observation",
                    field.name.escape_debug(),
                    feature.key
                );
                let mut rest = words(leaf(&field.name));
                rest.extend((chosen.len() > 1).then(|| index.to_string()));
                names.insert(feature.key.to_owned(), Name { role: Role::Observation, rank: 0, rest });
            }
            let keys: Vec<_> = chosen.iter().map(|feature| feature.key).collect();
            tracing::info!("reading {} from LeRobot's {keys:?}", field.name);
        }
        Ok(Self(names))
    }

    /// The other features of the observation get no name, so that unused cameras are never read.
    pub fn name(&self, title: &str) -> Option<Name> {
        let is_observation = |name: &Name| matches!(name.role, Role::Observation | Role::NextObservation);
        self.0.get(title).cloned().or_else(|| Name::parse(title).filter(|name| !is_observation(name)))
    }
}

fn read_info(folder: &Path) -> Result<Value, Invalid> {
    let mut bytes = Vec::new();
    std::fs::File::open(folder.join(INFO))
        .and_then(|file| file.take(MAX_INFO_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| Invalid(error.to_string()))?;
    require!(bytes.len() as u64 <= MAX_INFO_BYTES, "it is over {} MiB", MAX_INFO_BYTES >> 20);
    serde_json::from_str(&decode_text(&bytes)).map_err(|error| Invalid(format!("it is not JSON: {error}")))
}

impl<'a> Feature<'a> {
    fn of(key: &'a str, entry: &'a Value) -> Option<Self> {
        let name = Name::parse(key).filter(|name| name.role == Role::Observation)?;
        let shape = entry["shape"].as_array()?.iter().filter_map(|side| Some(side.as_u64()? as usize)).collect();
        Some(Self { key, words: name.rest, dtype: entry["dtype"].as_str()?, shape })
    }

    fn elements(&self) -> usize {
        self.shape.iter().fold(1, |product, &side| product.saturating_mul(side))
    }

    fn holds_numbers(&self) -> bool {
        !["image", "video", "string"].contains(&self.dtype)
    }
}

/// The feature that has the field's name. An observation of one array may instead be known by its size.
fn choose<'a>(features: &'a [Feature<'a>], field: &Field, is_only: bool) -> Result<Vec<&'a Feature<'a>>, Invalid> {
    let named = |words: &[String]| features.iter().find(|feature| feature.words == words);
    if let Some(feature) = feature_names(&words(leaf(&field.name))).iter().find_map(|words| named(words)) {
        return Ok(vec![feature]);
    }
    let all_numbers = features.iter().filter(|feature| feature.holds_numbers()).collect();
    let state = named(&words("state")).into_iter().collect();
    let of_its_size = features.iter().filter(|feature| feature.elements() == field.elements()).collect();
    let fits = |chosen: &Vec<&Feature<'_>>| {
        chosen.iter().map(|feature| feature.elements()).fold(0, usize::saturating_add) == field.elements()
    };
    [all_numbers, state, of_its_size].into_iter().find(fits).filter(|_| is_only).ok_or_else(|| {
        let listed: Vec<_> = features.iter().map(|feature| format!("{:?} {:?}", feature.key, feature.shape)).collect();
        Invalid(format!(
            "no one feature is {} of shape {:?}; make the observation a Dict whose keys are among the dataset's: \
             {:.1000}",
            field.name.escape_debug(),
            field.shape,
            listed.join(", ")
        ))
    })
}

/// The words that a field's feature may have. LeRobot renames its environments' `agent_pos` and `pixels`.
fn feature_names(field: &[String]) -> [Vec<String>; 2] {
    let renamed = match field {
        [agent, pos] if agent == "agent" && pos == "pos" => words("state"),
        [pixels] if pixels == "pixels" => words("image"),
        [pixels, camera @ ..] if pixels == "pixels" => [&words("images"), camera].concat(),
        camera => [&words("images"), camera].concat(),
    };
    [field.to_vec(), renamed]
}

/// LeRobot's evaluation ends an episode with a frame for its last observation, which repeats the step before it. That
/// step is blanked, so that it is not taken twice.
pub fn blank_padding(sheet: &mut Sheet) -> Result<(), Invalid> {
    let (Some(done), Some(episode)) = (sheet.scalar(Role::Done)?, sheet.scalar(Role::Episode)?) else { return Ok(()) };
    done.check_usable()?;
    episode.check_usable()?;
    let goes_on = |row: usize| row + 1 < episode.rows && episode.bits(row) == episode.bits(row + 1);
    let is_done = |row: usize| done.number(row) != 0.0;
    let is_padding = |&row: &usize| !goes_on(row) && goes_on(row - 1) && is_done(row - 1) && is_done(row);
    let padding: Vec<usize> = (1..done.rows).filter(is_padding).collect();
    for column in sheet.columns.iter_mut().filter(|column| matches!(column.name.role, Role::Action | Role::Reward)) {
        padding.iter().for_each(|&row| column.mark_blank(row));
    }
    Ok(())
}
