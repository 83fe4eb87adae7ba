//! Reading runs' results as a stream of chunks.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::sync::Arc;

use covey_disk::with_path;
use covey_proto::v1::ResultChunk;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use super::{FILES, NamedRun};

const CHUNK_BYTES: u64 = 1 << 20;

pub type Chunks = ReceiverStream<Result<ResultChunk, Status>>;

/// The files of each run in turn. Whoever replaces a run's files holds `replacing`, so that no mixture is sent.
pub fn chunks(runs: Vec<NamedRun>, replacing: Arc<Mutex<()>>) -> Chunks {
    let (sender, receiver) = mpsc::channel(1);
    tokio::task::spawn_blocking(move || {
        let send = |chunk| sender.blocking_send(Ok(chunk)).map_err(|_| io::Error::from(ErrorKind::BrokenPipe));
        if let Err(error) = runs.iter().try_for_each(|run| send_run(run, &replacing, send)) {
            // If the receiver has gone, nobody is left to tell.
            let _ = sender.blocking_send(Err(Status::data_loss(format!("cannot read {error}"))));
        }
    });
    receiver.into()
}

fn send_run(run: &NamedRun, replacing: &Mutex<()>, send: impl Fn(ResultChunk) -> io::Result<()>) -> io::Result<()> {
    let mut files = {
        let _guard = replacing.lock();
        open_files(run)?
    };
    while let Some((name, mut file)) = files.pop() {
        // Metrics that are added meanwhile wait for the next time.
        let mut bytes_left = file.metadata()?.len();
        loop {
            let mut data = vec![0; bytes_left.min(CHUNK_BYTES) as usize];
            file.read_exact(&mut data).map_err(with_path(&run.folder.join(name)))?;
            bytes_left -= data.len() as u64;
            let ends_run = bytes_left == 0 && files.is_empty();
            send(ResultChunk { run: run.name.clone(), file: name.into(), data: data.into(), ends_run })?;
            if bytes_left == 0 {
                break;
            }
        }
    }
    Ok(())
}

/// Opens those of the files that exist. The summary is first, so that with one the other files are the final ones.
fn open_files(run: &NamedRun) -> io::Result<Vec<(&'static str, File)>> {
    let mut files = Vec::new();
    for name in FILES.into_iter().rev() {
        let path = run.folder.join(name);
        match File::open(&path) {
            Ok(file) => files.push((name, file)),
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(with_path(&path)(error)),
        }
    }
    Ok(files)
}
