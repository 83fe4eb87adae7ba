//! One array of an HDF5 file as a column: numbers, or Minari's JPEG frames.

use covey_proto::{Dtype, Invalid};
use hdf5_reader::{ByteOrder, Dataset, Datatype, VarLenKind};

use crate::budget::Budget;
use crate::column::{Column, Content};
use crate::guard::guarded;
use crate::names::{Name, Role};
use crate::npy::{Array, dtype_of};
use crate::{hdf5_filters, image};

pub const FORMAT: &str = "HDF5";

/// A column with the array's type and shape. Its data may be left for [`fill`].
pub fn describe(title: &str, name: Name, dataset: &Dataset, budget: &Budget<'_>) -> Result<Column, Invalid> {
    let is_observation = matches!(name.role, Role::Observation | Role::NextObservation);
    let mut column = Column::array(title, name, Dtype::Uint8, &shape(dataset), Vec::new());
    if is_observation && holds_files(dataset) {
        column.content = Content::Images { ends: Vec::new() };
        return Ok(column);
    }
    match number_type(dataset).and_then(|(code, _)| dtype_of(&code)) {
        Ok(dtype) => column.dtype = dtype,
        Err(cause) => column.content = Content::Unusable(in_column(title, cause)),
    }
    // If an episode's JPEG files happen to be of one length, Minari saves them as a plain array of bytes.
    let has_rows_of_bytes = matches!(dataset.dtype(), Datatype::FixedPoint { size: 1, .. }) && dataset.ndim() == 2;
    if is_observation && has_rows_of_bytes {
        fill(&mut column, dataset, budget)?;
        if column.rows > 0 && (0..column.rows).all(|row| image::is_whole_jpeg(column.row(row))) {
            column.content = Content::Images { ends: (1..=column.rows).map(|rows| rows * column.elements()).collect() };
        }
    }
    Ok(column)
}

/// Reads the column's data, unless it has that already.
pub fn fill(column: &mut Column, dataset: &Dataset, budget: &Budget<'_>) -> Result<(), Invalid> {
    if !column.data.is_empty() {
        return Ok(());
    }
    let fill = if column.has_images() { fill_images } else { fill_numbers };
    fill(column, dataset, budget).map_err(|cause| in_column(&column.title, cause))
}

fn fill_numbers(column: &mut Column, dataset: &Dataset, budget: &Budget<'_>) -> Result<(), Invalid> {
    let (code, byte_order) = number_type(dataset)?;
    let data = raw_bytes(dataset, budget)?;
    column.data = Array::of(&code, byte_order == ByteOrder::BigEndian, shape(dataset), data)?.data;
    Ok(())
}

fn fill_images(column: &mut Column, dataset: &Dataset, budget: &Budget<'_>) -> Result<(), Invalid> {
    column.rows = 0;
    for reference in raw_bytes(dataset, budget)?.chunks(dataset.vlen_reference_size()) {
        let file = guarded(FORMAT, || dataset.resolve_vlen_reference_bytes(reference, 1))?;
        column.push_image(&file, budget)?;
    }
    Ok(())
}

fn raw_bytes(dataset: &Dataset, budget: &Budget<'_>) -> Result<Vec<u8>, Invalid> {
    budget.spend(guarded(FORMAT, || dataset.raw_byte_len())?)?;
    guarded(FORMAT, || dataset.read_raw_bytes().map_err(|error| hdf5_filters::explain(&error)))
}

/// Whether each row is a run of bytes with a length of its own.
fn holds_files(dataset: &Dataset) -> bool {
    let Datatype::VarLen { base, kind: VarLenKind::Sequence, .. } = dataset.dtype() else { return false };
    dataset.ndim() == 1 && matches!(**base, Datatype::FixedPoint { size: 1, .. })
}

/// NumPy's code for the array's type, such as `f4`, and its byte order.
fn number_type(dataset: &Dataset) -> Result<(String, ByteOrder), Invalid> {
    // h5py stores a bool as an enumeration.
    let plain = match dataset.dtype() {
        Datatype::Enum { base, .. } => base,
        plain => plain,
    };
    match *plain {
        Datatype::FixedPoint { size, signed: true, byte_order } => Ok((format!("i{size}"), byte_order)),
        Datatype::FixedPoint { size, signed: false, byte_order } => Ok((format!("u{size}"), byte_order)),
        Datatype::FloatingPoint { size, byte_order } => Ok((format!("f{size}"), byte_order)),
        _ => Err(Invalid("it is not an array of numbers".into())),
    }
}

fn shape(dataset: &Dataset) -> Vec<usize> {
    dataset.shape().iter().map(|&side| side as usize).collect()
}

fn in_column(title: &str, cause: Invalid) -> Invalid {
    Invalid(format!("column {title:?}: {cause}"))
}
