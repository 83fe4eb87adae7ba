//! Recorded experience in files. `docs/datasets.md` says what is accepted.
//!
//! Each format is read into [`sheet::Sheet`]s of named columns, and one piece of code turns those
//! into episodes, so every format gets the same names, checks and errors.

mod arrow;
mod budget;
mod column;
mod csv;
mod episodes;
mod files;
mod folder;
mod guard;
mod hdf5;
mod hdf5_array;
mod hdf5_filters;
mod hdf5_heap;
mod image;
mod json_lines;
mod json_records;
mod layout;
mod lerobot;
mod minari;
mod names;
mod npy;
mod npz;
mod numbers;
mod parquet;
mod progress;
mod sheet;
mod table;
mod table_cells;
mod units;

pub use files::read;
pub use npz::write;

/// The parts that the tests reach directly. They may change in any release.
#[doc(hidden)]
pub mod for_tests {
    pub use crate::guard::guarded;
    pub use crate::names::looks_like_an_end;
    pub use crate::numbers::Decimal;
    pub use crate::progress::Progress;
}
