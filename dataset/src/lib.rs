//! Recorded experience in files. `docs/datasets.md` says what is accepted.
//!
//! Each format is read into [`sheet::Sheet`]s of named columns, and one piece of code turns those
//! into episodes, so every format gets the same names, checks and errors.

mod csv;
mod episodes;
mod files;
mod hdf5;
mod json_lines;
mod layout;
mod names;
mod npy;
mod npz;
mod numbers;
mod sheet;
#[cfg(test)]
mod tests;

pub use files::read;
pub use npz::write;
