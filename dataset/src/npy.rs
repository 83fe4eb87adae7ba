//! One NumPy array: a line of Python that describes it, and then its elements.

use std::io::Read;

use covey_proto::{Dtype, Invalid, require};
use half::f16;

use crate::budget::Budget;

const MAGIC: &[u8] = b"\x93NUMPY";
const FLOAT16: &str = "f2";
const DTYPES: [(&str, Dtype); 11] = [
    ("f4", Dtype::Float32),
    ("f8", Dtype::Float64),
    ("u1", Dtype::Uint8),
    ("i1", Dtype::Int8),
    ("u2", Dtype::Uint16),
    ("i2", Dtype::Int16),
    ("u4", Dtype::Uint32),
    ("i4", Dtype::Int32),
    ("u8", Dtype::Uint64),
    ("i8", Dtype::Int64),
    ("b1", Dtype::Bool),
];

/// An array whose elements are little-endian and in row-major order.
pub struct Array {
    pub dtype: Dtype,
    pub shape: Vec<usize>,
    pub data: Vec<u8>,
}

impl Array {
    /// `code` is NumPy's, such as `f4`. Float16 is widened to float32.
    pub fn of(code: &str, is_big_endian: bool, shape: Vec<usize>, mut data: Vec<u8>) -> Result<Self, Invalid> {
        let dtype = dtype_of(code)?;
        let is_float16 = code == FLOAT16;
        let element_bytes = if is_float16 { size_of::<f16>() } else { dtype.size() };
        let expected = shape.iter().try_fold(element_bytes, |bytes, &side| bytes.checked_mul(side));
        require!(expected == Some(data.len()), "it has {} bytes, which do not fit its shape {shape:?}", data.len());
        if is_big_endian {
            data.chunks_mut(element_bytes).for_each(<[u8]>::reverse);
        }
        if is_float16 {
            data = widen_float16(&data);
        }
        Ok(Self { dtype, shape, data })
    }

    pub fn read(file: impl Read, budget: &Budget<'_>) -> Result<Self, Invalid> {
        let mut bytes = Vec::new();
        budget.read_to_end(file, &mut bytes)?;
        // After the version comes the header's length: two bytes in version 1, and four in versions 2 and 3.
        let (start, length) = match bytes.strip_prefix(MAGIC) {
            Some(&[1, _, a, b, ..]) => (10, usize::from(u16::from_le_bytes([a, b]))),
            Some(&[2 | 3, _, a, b, c, d, ..]) => (12, u32::from_le_bytes([a, b, c, d]) as usize),
            _ => return Err(Invalid("it is not a NumPy array".into())),
        };
        let damaged = || Invalid("its header is damaged, or describes records".into());
        let header = String::from_utf8_lossy(bytes.get(start..start + length).ok_or_else(damaged)?).replace(' ', "");
        let between = |key: &str, end: char| Some(header.split_once(key)?.1.split_once(end)?.0);
        let (order, code) =
            between("'descr':'", '\'').and_then(|descr| descr.split_at_checked(1)).ok_or_else(damaged)?;
        let sides = between("'shape':(", ')').ok_or_else(damaged)?.split(',').filter(|side| !side.is_empty());
        let shape = sides.map(str::parse).collect::<Result<_, _>>().map_err(|_| damaged())?;
        bytes.drain(..start + length);
        let array = Self::of(code, order == ">", shape, bytes)?;
        Ok(if header.contains("'fortran_order':True") { array.row_major() } else { array })
    }

    /// Reorders elements whose first axis varies fastest.
    fn row_major(self) -> Self {
        let size = self.dtype.size();
        let source = |mut index: usize| {
            let mut column_major_index = 0;
            for side in self.shape.iter().rev() {
                column_major_index = column_major_index * side + index % side;
                index /= side;
            }
            column_major_index
        };
        let data =
            (0..self.data.len() / size).flat_map(|index| &self.data[source(index) * size..][..size]).copied().collect();
        Self { data, ..self }
    }
}

/// The type that an array with NumPy's `code` is held in.
pub fn dtype_of(code: &str) -> Result<Dtype, Invalid> {
    require!(code != "O", "it holds Python objects, perhaps lists of unequal length; save an array of numbers");
    match DTYPES.iter().find(|(known, _)| *known == code) {
        Some(&(_, dtype)) => Ok(dtype),
        None if code == FLOAT16 => Ok(Dtype::Float32),
        None => Err(Invalid(format!("its type {code:?} is not a plain number"))),
    }
}

/// Turns little-endian float16 into float32.
pub fn widen_float16(data: &[u8]) -> Vec<u8> {
    data.as_chunks().0.iter().flat_map(|&bytes| f16::from_le_bytes(bytes).to_f32().to_le_bytes()).collect()
}

/// What comes before the elements in a file.
pub fn header(dtype: Dtype, shape: &[usize]) -> Vec<u8> {
    let code = DTYPES.iter().find(|(_, known)| *known == dtype).map_or("u1", |(code, _)| code);
    let sides: String = shape.iter().map(|side| format!("{side},")).collect();
    let text = format!("{{'descr': '<{code}', 'fortran_order': False, 'shape': ({sides})}}");
    // The elements begin at a multiple of 64 bytes.
    let padded = format!("{text:<0$}\n", (text.len() + 11).next_multiple_of(64) - 11);
    [MAGIC, &[1, 0], &(padded.len() as u16).to_le_bytes(), padded.as_bytes()].concat()
}
