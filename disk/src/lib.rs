//! Files that survive a crash: checksummed records, atomic replacement and folder locks.

mod files;
mod records;

pub use files::{FolderLock, replace, replace_with, with_path};
pub use records::{Records, header, record};
