//! NumPy's archive of arrays, which is also the form that covey writes.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Write};
use std::path::Path;

use covey_proto::{Dtype, Ending, Field, Invalid, Schema, Segment, require};
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

use crate::budget::Budget;
use crate::column::Column;
use crate::names::{Role, leaf};
use crate::npy::{self, Array};
use crate::sheet::Sheet;

const FORMAT: u8 = 1;
const FORMAT_ARRAY: &str = "covey_format";

pub fn read(file: File, budget: &Budget<'_>) -> Result<Sheet, Invalid> {
    let damaged = |error| Invalid(format!("it is not a whole .npz file: {error}"));
    let mut archive = ZipArchive::new(BufReader::new(file)).map_err(damaged)?;
    let mut sheet = Sheet::default();
    for index in 0..archive.len() {
        let entry = archive.by_index(index).map_err(damaged)?;
        let path = String::from_utf8_lossy(entry.name_raw()).into_owned();
        require!(path != "[Content_Types].xml", "it is a spreadsheet; save it as CSV");
        let title = path.strip_suffix(".npy").unwrap_or_default();
        let array = || Array::read(entry, budget).map_err(|error| Invalid(format!("column {title:?}: {error}")));
        if title == FORMAT_ARRAY {
            let stored = array()?.data;
            require!(stored == [FORMAT], "its format is {stored:?}, and this covey reads {FORMAT}; upgrade covey");
        } else if let Some(name) = sheet.name(title) {
            match array() {
                Ok(Array { dtype, shape, data }) => sheet.columns.push(Column::array(title, name, dtype, &shape, data)),
                // This array may be no numbers at all, such as the environment's name.
                Err(_) if name.role == Role::Environment => {}
                Err(error) => return Err(error),
            }
        }
    }
    Ok(sheet)
}

/// Writes a row for each step, under D4RL's names. An episode's segments come one after another.
pub fn write(path: &Path, schema: &Schema, segments: &[Segment]) -> io::Result<()> {
    let steps: usize = segments.iter().map(|segment| segment.header.steps).sum();
    covey_disk::replace_with(path, |file| {
        let mut archive = ZipWriter::new(BufWriter::new(file));
        let options = SimpleFileOptions::default().compression_method(CompressionMethod::Stored).large_file(true);
        let mut write_array = |title: &str, field: &Field, rows: &dyn Fn(&Segment) -> Vec<u8>| {
            archive.start_file(format!("{title}.npy"), options)?;
            archive.write_all(&npy::header(field.dtype, &[&[steps], &field.shape[..]].concat()))?;
            segments.iter().try_for_each(|segment| archive.write_all(&rows(segment)))
        };
        for (index, field) in schema.observation().iter().enumerate() {
            let title = match schema.observed().len() {
                fields if index == fields => "action_masks".into(),
                1 => "observations".into(),
                _ => format!("observations/{}", leaf(&field.name)),
            };
            for (prefix, skipped_bytes) in [("", 0), ("next_", field.row_bytes())] {
                let rows = |segment: &Segment| {
                    segment.observation[index][skipped_bytes..][..segment.header.steps * field.row_bytes()].to_vec()
                };
                write_array(&format!("{prefix}{title}"), field, &rows)?;
            }
        }
        for (index, (title, field)) in ["actions", "rewards"].into_iter().zip(schema.step_fields()).enumerate() {
            write_array(title, &field, &|segment| segment.step[index].clone())?;
        }
        for (title, ending) in [("terminals", Ending::Terminated), ("timeouts", Ending::Truncated)] {
            let flags = |Segment { header, .. }: &Segment| {
                (1..=header.steps).map(|step| u8::from(step == header.steps && header.ending == ending)).collect()
            };
            write_array(title, &Field::new(title, Dtype::Bool, &[]), &flags)?;
        }
        archive.start_file(format!("{FORMAT_ARRAY}.npy"), options)?;
        archive.write_all(&[npy::header(Dtype::Uint8, &[]), vec![FORMAT]].concat())?;
        archive.finish()?.flush()
    })
}
