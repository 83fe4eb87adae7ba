//! Finding a dataset's files, and telling their formats by their contents.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use covey_proto::{Invalid, Schema, Segment, decode_text, require};

use crate::budget::Budget;
use crate::episodes::Episodes;
use crate::lerobot::ChosenFeatures;
use crate::minari::Storage;
use crate::names::Name;
use crate::progress::Progress;
use crate::sheet::{Sheet, Take, is_comment};
use crate::{arrow, csv, folder, hdf5, json_lines, lerobot, minari, npz, parquet};

const PROGRESS_PERIOD: Duration = Duration::from_secs(5);

/// Every episode of a file or a folder as one segment, or the first thing that is wrong with it.
pub fn read(path: &Path, schema: &Schema) -> Result<Vec<Segment>, Invalid> {
    let in_dataset = |path: &Path, error| Invalid(format!("dataset {path:?}: {error}"));
    let (files, writer) = files(path, schema).map_err(|error| in_dataset(path, error))?;
    Progress::report(path, files.len(), PROGRESS_PERIOD, |progress| {
        let mut episodes = Episodes::new(schema, &progress.steps_checked);
        for file in &files {
            progress.files_begun.add(1);
            let mut take = |sheet| episodes.add(&writer.without_padding(sheet)?);
            read_file(file, schema, &writer, progress, &mut take).map_err(|error| in_dataset(file, error))?;
        }
        episodes.finish().map_err(|error| in_dataset(path, error))
    })
}

/// The library that wrote a dataset's tables, if it has conventions of its own.
enum Writer {
    Any,
    Minari,
    LeRobot(ChosenFeatures),
}

impl Writer {
    fn name(&self, title: &str) -> Option<Name> {
        match self {
            Self::Any | Self::Minari => Name::parse(title),
            Self::LeRobot(features) => features.name(title),
        }
    }

    fn without_padding(&self, mut sheet: Sheet) -> Result<Sheet, Invalid> {
        match self {
            Self::Any => {}
            Self::Minari => minari::drop_padding(&mut sheet),
            Self::LeRobot(_) => lerobot::blank_padding(&mut sheet)?,
        }
        Ok(sheet)
    }
}

fn files(path: &Path, schema: &Schema) -> Result<(Vec<PathBuf>, Writer), Invalid> {
    if !path.is_dir() {
        return Ok((vec![path.to_owned()], Writer::Any));
    }
    Ok(match minari::storage(path)? {
        Some(Storage::Hdf5(file)) => (vec![file], Writer::Any),
        Some(Storage::Tables(files)) => (files, Writer::Minari),
        None if lerobot::is_dataset(path) => {
            (lerobot::tables(path)?, Writer::LeRobot(ChosenFeatures::of(path, schema)?))
        }
        None => (folder::loose_files(path)?, Writer::Any),
    })
}

/// Gives each of a file's sheets to `take`.
fn read_file(
    path: &Path,
    schema: &Schema,
    writer: &Writer,
    progress: &Progress,
    take: Take<'_>,
) -> Result<(), Invalid> {
    let unreadable = |error: std::io::Error| Invalid(error.to_string());
    let mut file = File::open(path).map_err(unreadable)?;
    let metadata = file.metadata().map_err(unreadable)?;
    // A pipe does not say how much it will give.
    let file_bytes = if metadata.is_file() { metadata.len() } else { u64::MAX };
    let budget = &Budget::for_file(file_bytes, &progress.bytes_unpacked);
    let naming = &|title: &str| writer.name(title);
    let mut bytes = Vec::new();
    (&mut file).take(8).read_to_end(&mut bytes).map_err(unreadable)?;
    match &bytes[..] {
        [b'P', b'K', 3 | 5, ..] => return take(npz::read(file, budget)?),
        [0x89, b'H', b'D', b'F', ..] => return hdf5::read(path, schema, budget, take),
        // Text could begin with these letters too, but never goes on with the control character of a Thrift field.
        [b'P', b'A', b'R', b'1', 0x15 | 0x19, ..] => return take(parquet::read(file, file_bytes, naming, budget)?),
        [b'P', b'A', b'R', b'E', 0..9 | 14..32 | 128.., ..] => {
            return Err(Invalid("it is encrypted Parquet; save it without encryption".into()));
        }
        [0x1f, 0x8b, ..] => return Err(Invalid("it is compressed; unpack it with gunzip first".into())),
        _ => {}
    }
    budget.read_to_end(file, &mut bytes)?;
    if bytes.starts_with(b"ARROW1\0") {
        take(arrow::read(bytes, naming, budget)?)
    } else {
        read_text(bytes, budget, take)
    }
}

fn read_text(bytes: Vec<u8>, budget: &Budget<'_>, take: Take<'_>) -> Result<(), Invalid> {
    let mut text = decode_text(&bytes);
    drop(bytes);
    require!(
        !text.contains('\0'),
        "it is not HDF5, .npz, Parquet, an Arrow file, or text in UTF-8 or in UTF-16 with a byte-order mark"
    );
    require!(!text.starts_with("version https://git-lfs"), "it is only a pointer of Git LFS; run git lfs pull");
    // DOS ends a file with Ctrl-Z, and old Macs end lines with a lone carriage return.
    text.truncate(text.trim_end_matches('\u{1a}').len());
    for line_end in ["\r\n", "\r"] {
        if text.contains(line_end) {
            text = text.replace(line_end, "\n");
        }
    }
    let first = text.lines().map(str::trim).find(|line| !line.is_empty() && !is_comment(line));
    let first = first.ok_or_else(|| Invalid("it is empty".into()))?;
    if first.starts_with(['{', '[']) {
        return json_lines::read(text, budget, take);
    }
    let sheet = csv::read(&text, budget)?;
    drop(text);
    take(sheet)
}
