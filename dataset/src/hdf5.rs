//! HDF5 files: D4RL's, with an array for each column, and Minari's, with a group for each episode.

use std::path::Path;

use covey_proto::{Invalid, require};
use hdf5_reader::group::Group;
use hdf5_reader::{ByteOrder, Dataset, Datatype, Hdf5File};

use crate::names::Name;
use crate::npy::Array;
use crate::sheet::{Column, Sheet};

/// Nesting needs a limit, since links can make groups hold themselves.
const MAX_DEPTH: usize = 16;

pub fn read(path: &Path, take: &mut dyn FnMut(Sheet) -> Result<(), Invalid>) -> Result<(), Invalid> {
    let root = Hdf5File::open(path).and_then(|file| file.root_group()).map_err(damaged)?;
    let number = |group: &Group| last_name(group.name()).strip_prefix("episode_")?.parse::<u64>().ok();
    let mut episodes: Vec<_> =
        root.groups().map_err(damaged)?.into_iter().filter_map(|group| Some((number(&group)?, group))).collect();
    if episodes.is_empty() {
        return take(Sheet { columns: read_columns(&root, "", 0)?, ..Sheet::default() });
    }
    episodes.sort_by_key(|&(number, _)| number);
    for (number, group) in &episodes {
        let place = format!("episode_{number}, ");
        let columns = read_columns(group, "", 0).map_err(|error| Invalid(format!("{place}{error}")))?;
        take(Sheet { columns, place, is_whole: true, ..Sheet::default() })?;
    }
    Ok(())
}

/// The arrays in and under a group that replay has a use for. `prefix` begins their titles.
fn read_columns(group: &Group, prefix: &str, depth: usize) -> Result<Vec<Column>, Invalid> {
    require!(depth <= MAX_DEPTH, "its groups are nested over {MAX_DEPTH} deep");
    let (groups, datasets) = group.members().map_err(damaged)?;
    let title_of = |path: &str| format!("{prefix}{}", last_name(path));
    let mut columns = Vec::new();
    for dataset in datasets {
        let title = title_of(dataset.name());
        if let Some(name) = Name::parse(&title) {
            let Array { dtype, shape, data } =
                read_array(&dataset).map_err(|error| Invalid(format!("column {title:?}: {error}")))?;
            columns.push(Column::array(&title, name, dtype, &shape, data));
        }
    }
    for inner in groups {
        let title = title_of(inner.name());
        if Name::parse(&title).is_some() || title == "infos" {
            columns.extend(read_columns(&inner, &format!("{title}/"), depth + 1)?);
        }
    }
    Ok(columns)
}

fn read_array(dataset: &Dataset) -> Result<Array, Invalid> {
    // h5py stores a bool as an enumeration.
    let plain = match dataset.dtype() {
        Datatype::Enum { base, .. } => base,
        plain => plain,
    };
    let (code, byte_order) = match *plain {
        Datatype::FixedPoint { size, signed: true, byte_order } => (format!("i{size}"), byte_order),
        Datatype::FixedPoint { size, signed: false, byte_order } => (format!("u{size}"), byte_order),
        Datatype::FloatingPoint { size, byte_order } => (format!("f{size}"), byte_order),
        _ => return Err(Invalid(
            "it is not an array of numbers. If Minari stored images as JPEG, save it again with jpeg_encoding=False"
                .into(),
        )),
    };
    let shape = dataset.shape().iter().map(|&side| side as usize).collect();
    let data = dataset.read_raw_bytes().map_err(damaged)?;
    Array::of(&code, byte_order == ByteOrder::BigEndian, shape, data)
}

fn last_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

fn damaged(error: hdf5_reader::error::Error) -> Invalid {
    Invalid(format!("it cannot be read as HDF5: {error}"))
}
