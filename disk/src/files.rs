//! Replacing a file in one step, and keeping a folder to one process.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::path::Path;

/// Makes an error say which file it is about.
pub fn with_path(path: &Path) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{path:?}: {error}"))
}

/// Writes `parts` end to end. Even after a power cut, the file is the old one or the whole new one.
pub fn replace(path: &Path, parts: &[&[u8]]) -> io::Result<()> {
    replace_with(path, |file| parts.iter().try_for_each(|part| file.write_all(part)))
}

/// [`replace`], for contents that are made as they are written.
pub fn replace_with(path: &Path, fill: impl FnOnce(&mut File) -> io::Result<()>) -> io::Result<()> {
    let partial = path.with_extension("partial");
    let write = || {
        let mut file = File::create(&partial)?;
        fill(&mut file)?;
        file.sync_all()?;
        fs::rename(&partial, path)?;
        // The new name lasts only once its folder is synced, which only Unix can do.
        if cfg!(unix)
            && let Some(folder) = path.parent().filter(|folder| folder.is_dir())
        {
            File::open(folder)?.sync_all()?;
        }
        Ok(())
    };
    let outcome = write();
    if outcome.is_err() {
        let _ = fs::remove_file(&partial);
    }
    outcome.map_err(with_path(path))
}

/// One process's hold on a folder. The system releases it when the process ends, however it ends.
pub struct FolderLock {
    _file: File,
}

impl FolderLock {
    /// Creates the folder if need be. The error is `ResourceBusy` if another process has it.
    pub fn take(folder: &Path) -> io::Result<Self> {
        let take = || {
            fs::create_dir_all(folder)?;
            // Windows cannot lock a file that is open only for appending.
            let file = File::options().create(true).write(true).truncate(false).open(folder.join(".lock"))?;
            match file.try_lock() {
                Ok(()) => Ok(Self { _file: file }),
                Err(TryLockError::WouldBlock) => {
                    Err(io::Error::new(ErrorKind::ResourceBusy, "another covey process is using this folder"))
                }
                Err(TryLockError::Error(error)) => Err(error),
            }
        };
        take().map_err(with_path(folder))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_has_one_holder_at_a_time() {
        let folder = tempfile::tempdir().unwrap();
        let lock = FolderLock::take(folder.path()).unwrap();
        assert_eq!(FolderLock::take(folder.path()).err().unwrap().kind(), ErrorKind::ResourceBusy);
        drop(lock);
        FolderLock::take(folder.path()).unwrap();
    }
}
