//! Listing a folder's files.

use std::path::{Path, PathBuf};

use covey_proto::{Invalid, require};

const MAX_ENTRIES: usize = 10_000_000;
const LOGS: [&str; 8] = ["npz", "hdf5", "h5", "csv", "tsv", "jsonl", "ndjson", "json"];
const TABLES: [&str; 4] = ["parquet", "pq", "arrow", "feather"];

/// What is in a folder and not hidden, sorted by name.
pub fn entries(folder: &Path) -> Result<Vec<PathBuf>, Invalid> {
    let listed = std::fs::read_dir(folder)
        .and_then(|entries| entries.take(MAX_ENTRIES + 1).map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<PathBuf> = listed.map_err(|error| Invalid(format!("{folder:?} cannot be listed: {error}")))?;
    require!(paths.len() <= MAX_ENTRIES, "{folder:?} has over {MAX_ENTRIES} entries; join its files");
    paths.retain(|path| !path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b".")));
    paths.sort();
    Ok(paths)
}

pub fn files_ending_in(entries: &[PathBuf], extensions: &[&str]) -> Vec<PathBuf> {
    let is_known = |path: &&PathBuf| {
        path.extension().is_some_and(|extension| extensions.iter().any(|known| extension.eq_ignore_ascii_case(known)))
    };
    entries.iter().filter(is_known).cloned().collect()
}

/// The files of a folder that no library laid out. Tables beside other logs are often copies of them, and are left out.
pub fn loose_files(folder: &Path) -> Result<Vec<PathBuf>, Invalid> {
    let entries = entries(folder)?;
    let logs = files_ending_in(&entries, &LOGS);
    let tables = files_ending_in(&entries, &TABLES);
    if logs.is_empty() {
        require!(
            !tables.is_empty(),
            "the folder is no Minari or LeRobot dataset, and has no file that ends in {}, {}",
            LOGS.join(", "),
            TABLES.join(", ")
        );
        return Ok(tables);
    }
    if let Some(table) = tables.first() {
        tracing::warn!(
            "leaving out {} Parquet or Arrow files, such as {table:?}, since the folder has other kinds, such as {:?}; \
             to read them, give them a folder of their own",
            tables.len(),
            logs[0]
        );
    }
    Ok(logs)
}
