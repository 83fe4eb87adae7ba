//! Writing a stream of chunks into run folders. A run's files are put in place only once all of them have come.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use covey_disk::with_path;
use covey_learner::{RECORD_FILE, SUMMARY_FILE};
use covey_proto::require;
use covey_proto::v1::ResultChunk;
use parking_lot::Mutex;
use tempfile::TempDir;
use tonic::{Status, Streaming};

use super::{FILES, NamedRun};

const MAX_FILE_BYTES: u64 = 4 << 30;
const MAX_NAME_BYTES: usize = 255;

/// Puts a run with no name in `root` itself, and any other in a folder of that name there. It holds `replacing` while
/// it does. `check` gets a run's folder and that of its new files, and may refuse the change.
pub async fn receive(
    mut chunks: Streaming<ResultChunk>,
    root: &Path,
    replacing: &Mutex<()>,
    check: impl Fn(&Path, &Path) -> Result<(), Status>,
) -> Result<Vec<NamedRun>, Status> {
    let mut received = Vec::new();
    let mut incoming: Option<Incoming> = None;
    while let Some(chunk) = chunks.message().await? {
        tokio::task::block_in_place(|| {
            let mut run = incoming.take().map_or_else(|| Incoming::new(&chunk.run, root), Ok)?;
            run.append(&chunk)?;
            if chunk.ends_run {
                let _guard = replacing.lock();
                require!(run.staging.path().join(RECORD_FILE).exists(), "the run came without its {RECORD_FILE}");
                check(&run.target.folder, run.staging.path())?;
                run.put_in_place().map_err(cannot_write)?;
                received.push(run.target);
            } else {
                incoming = Some(run);
            }
            Ok::<_, Status>(())
        })?;
    }
    require!(incoming.is_none(), "the stream ended in the middle of a run");
    Ok(received)
}

/// A run whose files are still coming.
struct Incoming {
    target: NamedRun,
    staging: TempDir,
}

impl Incoming {
    fn new(name: &str, root: &Path) -> Result<Self, Status> {
        let is_plain = name.chars().all(|letter| letter.is_alphanumeric() || "-_.=".contains(letter));
        require!(
            is_plain && name.len() <= MAX_NAME_BYTES && !name.starts_with('.') && !FILES.contains(&name),
            "{:.300} cannot be the name of a run's folder",
            format!("{name:?}")
        );
        fs::create_dir_all(root).map_err(with_path(root)).map_err(cannot_write)?;
        let staging = TempDir::with_prefix_in(".incoming-", root).map_err(cannot_write)?;
        let folder = if name.is_empty() { root.to_owned() } else { root.join(name) };
        Ok(Self { target: NamedRun { name: name.to_owned(), folder }, staging })
    }

    fn append(&mut self, chunk: &ResultChunk) -> Result<(), Status> {
        require!(chunk.run == self.target.name, "a run began before the last had ended");
        require!(
            FILES.contains(&chunk.file.as_str()),
            "{:.300} is not one of a run's results",
            format!("{:?}", chunk.file)
        );
        let path = self.staging.path().join(&chunk.file);
        let length = path.metadata().map_or(0, |metadata| metadata.len()) + chunk.data.len() as u64;
        require!(length <= MAX_FILE_BYTES, "{} has over {MAX_FILE_BYTES} bytes", chunk.file);
        let written =
            File::options().create(true).append(true).open(&path).and_then(|mut file| file.write_all(&chunk.data));
        written.map_err(with_path(&path)).map_err(cannot_write)
    }

    fn put_in_place(&self) -> io::Result<()> {
        let folder = &self.target.folder;
        fs::create_dir_all(folder).map_err(with_path(folder))?;
        // An older summary goes first, so that after a crash it never stands beside newer files.
        for name in FILES.into_iter().rev() {
            let is_outdated = name == SUMMARY_FILE || !self.staging.path().join(name).exists();
            if is_outdated
                && let Err(error) = fs::remove_file(folder.join(name))
                && error.kind() != ErrorKind::NotFound
            {
                return Err(with_path(&folder.join(name))(error));
            }
        }
        for name in FILES {
            let staged = self.staging.path().join(name);
            if staged.exists() {
                File::options().write(true).open(&staged)?.sync_all().map_err(with_path(&staged))?;
                fs::rename(&staged, folder.join(name)).map_err(with_path(folder))?;
            }
        }
        Ok(())
    }
}

fn cannot_write(error: io::Error) -> Status {
    Status::resource_exhausted(format!("cannot write {error}"))
}
