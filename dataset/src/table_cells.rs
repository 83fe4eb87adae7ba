//! The cells of one Arrow array: numbers, lists of them, text or images.

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef};
use arrow_buffer::{Buffer, NullBuffer};
use arrow_schema::DataType;
use covey_proto::{Dtype, Invalid, require};

use crate::budget::Budget;
use crate::column::{Column, label};
use crate::guard::guarded;
use crate::names::Role;
use crate::npy::widen_float16;
use crate::numbers::Decimal;

/// Adds the array's cells to the column, and counts them in `row`, which an error leaves at the bad one.
pub fn append(
    column: &mut Column,
    array: &ArrayRef,
    nulls: Option<NullBuffer>,
    row: &mut usize,
    budget: &Budget<'_>,
) -> Result<(), Invalid> {
    let array = without_dictionary(array)?;
    let is_null = |index| nulls.as_ref().is_some_and(|nulls| nulls.is_null(index));
    let mut for_each_cell = |push: &mut dyn FnMut(usize) -> Result<(), Invalid>| {
        (0..array.len()).try_for_each(|index| push(index).map(|()| *row += 1))
    };
    if let Some(text) = text_cells(&array) {
        let mut values = Vec::new();
        for_each_cell(&mut |index| {
            let cell = if is_null(index) { "" } else { text(index) };
            column.push_text(cell, Decimal::Point, &mut values, budget)
        })
    } else if let Some(bytes) = binary_cells(&array) {
        let is_observation = matches!(column.name.role, Role::Observation | Role::NextObservation);
        require!(is_observation || column.name.is_label(), "it holds bytes, and not numbers");
        for_each_cell(&mut |index| match (is_observation, is_null(index)) {
            (true, true) => column.push_image(&[], budget),
            (true, false) => column.push_image(bytes(index), budget),
            (false, true) => column.push_blank(budget),
            (false, false) => column.push(&[label(bytes(index))], budget),
        })
    } else {
        let lists = Lists::of(&array, column.name.is_label() || column.name.role == Role::Step, budget)?;
        column.dtype = lists.dtype;
        let mut shape = Vec::new();
        for_each_cell(&mut |index| {
            let elements = if is_null(index) { &[] } else { lists.cell(index, &mut shape)? };
            if elements.is_empty() { column.push_blank(budget) } else { column.push_elements(&shape, elements, budget) }
        })
    }
}

fn without_dictionary(array: &ArrayRef) -> Result<ArrayRef, Invalid> {
    let Some(dictionary) = array.as_any_dictionary_opt() else { return Ok(array.clone()) };
    guarded("Arrow", || arrow_select::take::take(dictionary.values(), dictionary.keys(), None))
}

type Cells<'a, Cell> = Box<dyn Fn(usize) -> &'a Cell + 'a>;

fn text_cells(array: &ArrayRef) -> Option<Cells<'_, str>> {
    Some(match array.data_type() {
        DataType::Utf8 => Box::new(|index| array.as_string::<i32>().value(index)),
        DataType::LargeUtf8 => Box::new(|index| array.as_string::<i64>().value(index)),
        DataType::Utf8View => Box::new(|index| array.as_string_view().value(index)),
        _ => return None,
    })
}

fn binary_cells(array: &ArrayRef) -> Option<Cells<'_, [u8]>> {
    Some(match array.data_type() {
        DataType::Binary => Box::new(|index| array.as_binary::<i32>().value(index)),
        DataType::LargeBinary => Box::new(|index| array.as_binary::<i64>().value(index)),
        DataType::BinaryView => Box::new(|index| array.as_binary_view().value(index)),
        DataType::FixedSizeBinary(_) => Box::new(|index| array.as_fixed_size_binary().value(index)),
        _ => return None,
    })
}

/// Numbers inside any depth of lists, or none.
struct Lists {
    /// The outermost lists come first.
    levels: Vec<Level>,
    dtype: Dtype,
    elements: Buffer,
}

struct Level {
    /// Where each list begins among the level's items, and where the last one ends.
    offsets: Vec<usize>,
    null_items: Option<NullBuffer>,
}

impl Lists {
    fn of(array: &ArrayRef, takes_times: bool, budget: &Budget<'_>) -> Result<Self, Invalid> {
        let mut array = array.clone();
        let mut levels = Vec::new();
        while let Some((offsets, items)) = list_parts(&array) {
            budget.check(items.len().saturating_mul(size_of::<usize>()))?;
            let items = without_dictionary(items)?;
            levels.push(Level { offsets, null_items: items.logical_nulls().filter(|nulls| nulls.null_count() > 0) });
            array = items;
        }
        let (dtype, elements) = numbers(&array, takes_times)?;
        Ok(Self { levels, dtype, elements })
    }

    /// A cell's elements. Its shape is left in `shape`.
    fn cell(&self, index: usize, shape: &mut Vec<usize>) -> Result<&[u8], Invalid> {
        shape.clear();
        let mut items = index..index + 1;
        for Level { offsets, null_items } in &self.levels {
            let offsets = &offsets[items.start..=items.end];
            let mut lengths = offsets.array_windows().map(|[start, end]| end - start);
            let length = lengths.next().unwrap_or(0);
            require!(lengths.all(|other| other == length), "its lists are of unequal length");
            shape.push(length);
            items = offsets[0]..offsets[offsets.len() - 1];
            let null = null_items.as_ref().and_then(|nulls| items.clone().position(|item| nulls.is_null(item)));
            if let Some(element) = null {
                return Err(Invalid(format!("element {element} is null")));
            }
        }
        Ok(&self.elements[items.start * self.dtype.size()..items.end * self.dtype.size()])
    }
}

/// The offsets and the items of an array of lists.
fn list_parts(array: &ArrayRef) -> Option<(Vec<usize>, &ArrayRef)> {
    if let Some(lists) = array.as_list_opt::<i32>() {
        return Some((lists.value_offsets().iter().map(|&offset| offset as usize).collect(), lists.values()));
    }
    if let Some(lists) = array.as_list_opt::<i64>() {
        return Some((lists.value_offsets().iter().map(|&offset| offset as usize).collect(), lists.values()));
    }
    let lists = array.as_fixed_size_list_opt()?;
    let length = lists.value_length() as usize;
    Some(((0..=lists.len()).map(|index| index * length).collect(), lists.values()))
}

/// The packed elements of an array of plain numbers. With `takes_times`, a time counts as its ticks.
fn numbers(array: &ArrayRef, takes_times: bool) -> Result<(Dtype, Buffer), Invalid> {
    let packed = |size: usize| {
        let data = array.to_data();
        data.buffers()[0].slice_with_length(data.offset() * size, data.len() * size)
    };
    let dtype = match *array.data_type() {
        DataType::Float32 => Dtype::Float32,
        DataType::Float64 => Dtype::Float64,
        DataType::Int8 => Dtype::Int8,
        DataType::Int16 => Dtype::Int16,
        DataType::Int32 => Dtype::Int32,
        DataType::Int64 => Dtype::Int64,
        DataType::UInt8 => Dtype::Uint8,
        DataType::UInt16 => Dtype::Uint16,
        DataType::UInt32 => Dtype::Uint32,
        DataType::UInt64 => Dtype::Uint64,
        DataType::Date32 | DataType::Time32(_) if takes_times => Dtype::Int32,
        DataType::Date64 | DataType::Time64(_) | DataType::Timestamp(..) | DataType::Duration(_) if takes_times => {
            Dtype::Int64
        }
        DataType::Null => return Ok((Dtype::Uint8, Buffer::from_vec(vec![0u8; array.len()]))),
        DataType::Boolean => {
            let flags: Vec<u8> = array.as_boolean().values().iter().map(u8::from).collect();
            return Ok((Dtype::Bool, Buffer::from_vec(flags)));
        }
        DataType::Float16 => return Ok((Dtype::Float32, Buffer::from_vec(widen_float16(&packed(2))))),
        DataType::Decimal128(_, scale) => {
            let divisor = 10f64.powi(scale.into());
            let value = |&bytes| i128::from_le_bytes(bytes) as f64 / divisor;
            let values: Vec<f64> = packed(16).as_chunks().0.iter().map(value).collect();
            return Ok((Dtype::Float64, Buffer::from_vec(values)));
        }
        ref other => return Err(Invalid(format!("its type {:.100} is not a plain number", other.to_string()))),
    };
    Ok((dtype, packed(dtype.size())))
}
