//! HDF5 files: D4RL's and d3rlpy 1's, with an array for each column; Minari's, with a group for each episode; and
//! d3rlpy 2's, with an array for each column of each episode.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;

use covey_proto::{Invalid, Schema, require};
use hdf5_reader::group::Group;
use hdf5_reader::{Dataset, OpenOptions};

use crate::budget::Budget;
use crate::guard::guarded;
use crate::hdf5_array::{self, FORMAT};
use crate::layout::Layout;
use crate::names::{Name, Role};
use crate::sheet::{Sheet, Take};
use crate::{hdf5_filters, hdf5_heap};

/// Nesting needs a limit, since links can make groups hold themselves.
const MAX_DEPTH: usize = 16;

/// The arrays of one sheet, before their data is read.
#[derive(Default)]
struct Arrays {
    sheet: Sheet,
    /// There is one for each of the sheet's columns.
    datasets: Vec<Dataset>,
}

pub fn read(path: &Path, schema: &Schema, budget: &Budget<'_>, take: Take<'_>) -> Result<(), Invalid> {
    // Each array is read once, so a cache of chunks would only take memory.
    let options = OpenOptions::default().with_filter_registry(hdf5_filters::registry()).with_chunk_cache_bytes(0);
    let root = guarded(FORMAT, || hdf5_heap::open(path, options)?.root_group())?;
    let (groups, datasets) = guarded(FORMAT, || root.members())?;
    let number = |group: &Group| last_name(group.name()).strip_prefix("episode_")?.parse::<u64>().ok();
    let mut episodes: Vec<_> = groups.iter().filter_map(|group| Some((number(group)?, group))).collect();
    episodes.sort_by_key(|&(number, _)| number);
    let mut take_episode = |number: u64, sheet: Result<Sheet, Invalid>| {
        let place = format!("episode_{number}, ");
        let sheet = sheet.map_err(|error| Invalid(format!("{place}{error}")))?;
        take(Sheet { place, is_whole: true, ..sheet })
    };
    let has = |name: &str| datasets.iter().any(|dataset| last_name(dataset.name()) == name);
    if !episodes.is_empty() {
        for (number, group) in episodes {
            take_episode(number, Arrays::under(group, budget).and_then(|arrays| arrays.read(schema, budget)))?;
        }
    } else if has("columns") && has("num_episodes") && has("rewards_0") {
        for (number, datasets) in d3rlpy_episodes(datasets) {
            take_episode(number, read_d3rlpy_episode(datasets, schema, budget))?;
        }
    } else {
        take(Arrays::under(&root, budget)?.read(schema, budget)?)?;
    }
    Ok(())
}

impl Arrays {
    fn under(group: &Group, budget: &Budget<'_>) -> Result<Self, Invalid> {
        let mut arrays = Self::default();
        arrays.add_group(group, "", 0, budget)?;
        Ok(arrays)
    }

    /// Adds the arrays in and under a group. `prefix` begins their titles.
    fn add_group(&mut self, group: &Group, prefix: &str, depth: usize, budget: &Budget<'_>) -> Result<(), Invalid> {
        require!(depth <= MAX_DEPTH, "its groups are nested over {MAX_DEPTH} deep");
        let (groups, datasets) = guarded(FORMAT, || group.members())?;
        let title_of = |path: &str| format!("{prefix}{}", last_name(path));
        for dataset in datasets {
            let title = title_of(dataset.name());
            self.add(&title, Name::parse(&title), dataset, budget)?;
        }
        for inner in groups {
            let title = title_of(inner.name());
            if Name::parse(&title).is_some() || title == "infos" {
                self.add_group(&inner, &format!("{title}/"), depth + 1, budget)?;
            } else if let Ok((_, names)) = guarded(FORMAT, || inner.member_names()) {
                names.iter().for_each(|name| self.sheet.ignore(&format!("{title}/{name}")));
            }
        }
        Ok(())
    }

    fn add(&mut self, title: &str, name: Option<Name>, dataset: Dataset, budget: &Budget<'_>) -> Result<(), Invalid> {
        let Some(name) = name else {
            self.sheet.ignore(title);
            return Ok(());
        };
        self.sheet.columns.push(hdf5_array::describe(title, name, &dataset, budget)?);
        self.datasets.push(dataset);
        Ok(())
    }

    /// Reads the arrays that the run needs, once their shapes are known to agree. A damaged shape thus takes no memory.
    fn read(mut self, schema: &Schema, budget: &Budget<'_>) -> Result<Sheet, Invalid> {
        let needed: HashSet<String> =
            Layout::of(&self.sheet, schema)?.columns().map(|column| column.title.clone()).collect();
        for (column, dataset) in self.sheet.columns.iter_mut().zip(&self.datasets) {
            if needed.contains(&column.title) {
                hdf5_array::fill(column, dataset, budget)?;
            }
        }
        Ok(self.sheet)
    }
}

/// d3rlpy names an array `actions_7` for episode 7, or `observations_7_1` for item 1 of a tuple. This gives each
/// episode's arrays, with their titles less the episode's number.
fn d3rlpy_episodes(datasets: Vec<Dataset>) -> BTreeMap<u64, Vec<(String, Dataset)>> {
    let mut episodes = BTreeMap::<u64, Vec<_>>::new();
    for dataset in datasets {
        let mut parts: Vec<&str> = last_name(dataset.name()).split('_').collect();
        let numbered = parts.iter().enumerate().find_map(|(index, part)| Some((index, part.parse().ok()?)));
        if let Some((index, number)) = numbered {
            parts.remove(index);
            episodes.entry(number).or_default().push((parts.join("_"), dataset));
        }
    }
    episodes
}

/// An episode has one flag, `terminated`, which says how its last step ended.
fn read_d3rlpy_episode(
    datasets: Vec<(String, Dataset)>,
    schema: &Schema,
    budget: &Budget<'_>,
) -> Result<Sheet, Invalid> {
    let mut arrays = Arrays::default();
    let mut lone_flag = None;
    for (title, dataset) in datasets {
        match Name::parse(&title) {
            Some(name) if name.role == Role::Terminated && dataset.shape().is_empty() => {
                let mut flag = hdf5_array::describe(&title, name, &dataset, budget)?;
                flag.check_usable()?;
                hdf5_array::fill(&mut flag, &dataset, budget)?;
                lone_flag = Some(flag);
            }
            name => arrays.add(&title, name, dataset, budget)?,
        }
    }
    let mut sheet = arrays.read(schema, budget)?;
    if let Some(mut flag) = lone_flag {
        flag.rows = sheet.steps();
        flag.data.splice(..0, vec![0; flag.rows.saturating_sub(1) * flag.dtype.size()]);
        sheet.columns.push(flag);
    }
    Ok(sheet)
}

fn last_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}
