//! Reading packed little-endian elements.

use std::fmt;

use crate::v1::Dtype;

/// Calls `$body` with `$values` bound to an iterator over `$data` in the dtype's own Rust type.
macro_rules! with_values {
    ($dtype:expr, $data:expr, |$values:ident| $body:expr) => {
        with_values!(@match $dtype, $data, $values, $body, Float32 f32, Float64 f64, Int8 i8,
            Uint16 u16, Int16 i16, Uint32 u32, Int32 i32, Uint64 u64, Int64 i64)
    };
    (@match $dtype:expr, $data:expr, $values:ident, $body:expr, $($variant:ident $type:ty),+) => {
        match $dtype {
            $(Dtype::$variant => {
                let $values = $data.as_chunks().0.iter().map(|bytes| <$type>::from_le_bytes(*bytes));
                $body
            })+
            Dtype::Uint8 | Dtype::Bool | Dtype::Unspecified => {
                let $values = $data.iter().copied();
                $body
            }
        }
    };
}

#[allow(clippy::unnecessary_cast, reason = "one body serves every type")]
impl Dtype {
    /// The number of bytes in one element.
    pub fn size(self) -> usize {
        match self {
            Self::Uint8 | Self::Int8 | Self::Bool | Self::Unspecified => 1,
            Self::Uint16 | Self::Int16 => 2,
            Self::Float32 | Self::Uint32 | Self::Int32 => 4,
            Self::Float64 | Self::Uint64 | Self::Int64 => 8,
        }
    }

    pub fn is_float(self) -> bool {
        matches!(self, Self::Float32 | Self::Float64)
    }

    pub fn to_f32(self, data: &[u8]) -> Vec<f32> {
        with_values!(self, data, |values| values.map(|x| x as f32).collect())
    }

    pub fn to_f64(self, data: &[u8]) -> Vec<f64> {
        with_values!(self, data, |values| values.map(|x| x as f64).collect())
    }

    /// Appends `value` as one element, unless this type cannot hold it. Floats are rounded.
    pub fn push(self, value: f64, column: &mut Vec<u8>) -> bool {
        macro_rules! push {
            ($type:ty) => {{
                let fits = if self.is_float() { (value as f32).is_finite() } else { value as $type as f64 == value };
                if fits {
                    column.extend((value as $type).to_le_bytes());
                }
                fits
            }};
        }
        match self {
            Self::Bool if value > 1.0 => false,
            Self::Uint8 | Self::Bool | Self::Unspecified => push!(u8),
            Self::Int8 => push!(i8),
            Self::Uint16 => push!(u16),
            Self::Int16 => push!(i16),
            Self::Uint32 => push!(u32),
            Self::Int32 => push!(i32),
            Self::Uint64 => push!(u64),
            Self::Int64 => push!(i64),
            Self::Float32 => push!(f32),
            Self::Float64 => push!(f64),
        }
    }

    /// The index and value of the first element that `accept` turns down.
    pub(crate) fn first_refused(self, data: &[u8], mut accept: impl FnMut(f64) -> bool) -> Option<(usize, f64)> {
        with_values!(self, data, |values| {
            let mut indexed = values.map(|x| x as f64).enumerate();
            indexed.find(|&(_, value)| !accept(value))
        })
    }

    /// Whether every element stays finite as a float32, the type that networks compute in.
    pub(crate) fn all_finite(self, data: &[u8]) -> bool {
        // The loop has no early exit, so that it is vectorized.
        !self.is_float() || with_values!(self, data, |values| values.fold(true, |all, x| all & (x as f32).is_finite()))
    }
}

impl fmt::Display for Dtype {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}
