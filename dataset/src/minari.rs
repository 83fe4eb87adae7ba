//! Minari's folders: one HDF5 file, or a folder with an Arrow or Parquet table for each episode.

use std::path::{Path, PathBuf};

use covey_proto::{Invalid, require};

use crate::folder::{entries, files_ending_in};
use crate::names::Role;
use crate::sheet::Sheet;

pub enum Storage {
    Hdf5(PathBuf),
    /// The tables are in the order of their episodes.
    Tables(Vec<PathBuf>),
}

/// Gives `None` if the folder is neither a Minari dataset nor its `data` folder.
pub fn storage(folder: &Path) -> Result<Option<Storage>, Invalid> {
    for data in [folder.join("data"), folder.to_owned()] {
        let main_file = data.join("main_data.hdf5");
        if main_file.is_file() {
            return Ok(Some(Storage::Hdf5(main_file)));
        }
        if data.join("metadata.json").is_file() && data.join("0").is_dir() {
            return Ok(Some(Storage::Tables(tables(&data)?)));
        }
    }
    Ok(None)
}

fn tables(data: &Path) -> Result<Vec<PathBuf>, Invalid> {
    let number = |path: &Path| path.file_name()?.to_str()?.parse::<u64>().ok();
    let mut episodes: Vec<_> = entries(data)?.into_iter().filter_map(|path| Some((number(&path)?, path))).collect();
    episodes.sort();
    let mut tables = Vec::new();
    for (number, folder) in episodes {
        let found = files_ending_in(&entries(&folder)?, &["arrow", "parquet"]);
        require!(found.len() == 1, "episode {number} has {} Arrow or Parquet files; Minari writes one", found.len());
        tables.extend(found);
    }
    Ok(tables)
}

/// An episode's table has a row for its last observation, in which Minari fills the step's columns with zeros.
pub fn drop_padding(sheet: &mut Sheet) {
    for column in &mut sheet.columns {
        if !matches!(column.name.role, Role::Observation | Role::Mask) {
            column.drop_last_row();
        }
    }
    sheet.is_whole = true;
}
