//! Finding a dataset's files, and telling their formats by their contents.

use std::io::Read;
use std::path::{Path, PathBuf};

use covey_proto::{Invalid, Schema, Segment, decode_text, require};

use crate::episodes::Episodes;
use crate::sheet::{Sheet, is_comment};
use crate::{csv, hdf5, json_lines, npz};

const EXTENSIONS: [&str; 8] = ["npz", "hdf5", "h5", "csv", "tsv", "jsonl", "ndjson", "json"];

/// Every episode of a file or a folder as one segment, or the first thing that is wrong with it.
pub fn read(path: &Path, schema: &Schema) -> Result<Vec<Segment>, Invalid> {
    let mut episodes = Episodes::new(schema);
    for file in files(path).map_err(|error| Invalid(format!("dataset {path:?}: {error}")))? {
        read_file(&file, &mut |sheet| episodes.add(&sheet))
            .map_err(|error| Invalid(format!("dataset {file:?}: {error}")))?;
    }
    episodes.finish().map_err(|error| Invalid(format!("dataset {path:?}: {error}")))
}

/// The file itself, a Minari dataset's main file, or else the folder's files of known kinds, sorted by name.
fn files(path: &Path) -> Result<Vec<PathBuf>, Invalid> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    for minari in [path.join("data"), path.to_owned()] {
        if minari.join("main_data.hdf5").is_file() {
            return Ok(vec![minari.join("main_data.hdf5")]);
        }
        require!(
            !(minari.join("metadata.json").is_file() && minari.join("0").is_dir()),
            "this Minari dataset is stored as Arrow or Parquet; save it again with data_format=\"hdf5\""
        );
    }
    let entries = std::fs::read_dir(path).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut files: Vec<PathBuf> = entries.map_err(|error| Invalid(error.to_string()))?;
    files.retain(|file| {
        let is_hidden = file.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        !is_hidden
            && file
                .extension()
                .is_some_and(|extension| EXTENSIONS.iter().any(|known| extension.eq_ignore_ascii_case(known)))
    });
    require!(
        !files.is_empty(),
        "the folder is no Minari dataset, and has no file that ends in {}",
        EXTENSIONS.join(", ")
    );
    files.sort();
    Ok(files)
}

/// Gives each of a file's sheets to `take`.
fn read_file(path: &Path, take: &mut dyn FnMut(Sheet) -> Result<(), Invalid>) -> Result<(), Invalid> {
    let unreadable = |error: std::io::Error| Invalid(error.to_string());
    let mut file = std::fs::File::open(path).map_err(unreadable)?;
    let mut bytes = Vec::new();
    (&mut file).take(8).read_to_end(&mut bytes).map_err(unreadable)?;
    match &bytes[..] {
        [b'P', b'K', 3 | 5, ..] => return take(npz::read(file)?),
        [0x89, b'H', b'D', b'F', ..] => return hdf5::read(path, take),
        [0x1f, 0x8b, ..] => return Err(Invalid("it is compressed; unpack it with gunzip first".into())),
        _ => {}
    }
    file.read_to_end(&mut bytes).map_err(unreadable)?;
    let text = decode_text(&bytes);
    drop(bytes);
    require!(!text.contains('\0'), "it is not HDF5, .npz, or text in UTF-8 or in UTF-16 with a byte-order mark");
    // DOS ends a file with Ctrl-Z, and old Macs end lines with a lone carriage return.
    let text = text.trim_end_matches('\u{1a}').replace("\r\n", "\n").replace('\r', "\n");
    let first = text.lines().map(str::trim).find(|line| !line.is_empty() && !is_comment(line));
    let first = first.ok_or_else(|| Invalid("it is empty".into()))?;
    if first.starts_with(['{', '[']) { json_lines::read(&text, take) } else { take(csv::read(&text)?) }
}
