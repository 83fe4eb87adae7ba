//! The `Results` gRPC service, for a run's own folder or for a shard that keeps what others leave.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use covey_learner::RECORD_FILE;
use covey_proto::transport::{self, Admission, Pages, ServeError};
use covey_proto::v1;
use covey_proto::v1::results_server::{Results, ResultsServer, SERVICE_NAME};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming};

use super::sending::{self, Chunks};
use super::{NamedRun, receive};

/// A shard keeps results in this folder within its own.
const RESULTS_FOLDER: &str = "results";

pub struct ResultsService {
    place: Place,
    replacing: Arc<Mutex<()>>,
}

enum Place {
    RunFolder(PathBuf),
    Shard(PathBuf),
    ShardWithoutDisk,
}

impl ResultsService {
    pub fn of_run(folder: &Path) -> Self {
        Self { place: Place::RunFolder(folder.to_owned()), replacing: Arc::default() }
    }

    pub fn of_shard(data: Option<&Path>) -> Self {
        let place = data.map_or(Place::ShardWithoutDisk, |data| Place::Shard(data.join(RESULTS_FOLDER)));
        Self { place, replacing: Arc::default() }
    }

    /// Answers calls to this and to `routes`, which hold the services `names`, until the future is dropped.
    pub async fn serve_beside(
        self,
        names: &[&str],
        routes: Routes,
        pages: Pages,
        listener: TcpListener,
        admission: Admission,
    ) -> Result<(), ServeError> {
        let names = [names, &[SERVICE_NAME]].concat();
        transport::serve(&names, routes.add_service(ResultsServer::new(self)), pages, listener, admission).await
    }

    fn runs(&self) -> Result<Vec<NamedRun>, Status> {
        let unnamed = |folder: &Path| NamedRun { name: String::new(), folder: folder.to_owned() };
        let (mut runs, if_none) = match &self.place {
            Place::RunFolder(folder) => (vec![unnamed(folder)], "the run has not started yet"),
            Place::Shard(root) => {
                let entries = root.read_dir().into_iter().flatten().flatten();
                let names = entries.filter_map(|entry| entry.file_name().into_string().ok());
                let named =
                    names.filter(|name| !name.starts_with('.')).map(|name| NamedRun { folder: root.join(&name), name });
                let if_none =
                    "no run has left its results on this shard yet; a run in progress has them at its learner";
                (named.chain([unnamed(root)]).collect(), if_none)
            }
            Place::ShardWithoutDisk => return Err(no_disk()),
        };
        runs.retain(|run| run.folder.join(RECORD_FILE).is_file());
        runs.sort_by(|one, other| one.name.cmp(&other.name));
        if runs.is_empty() { Err(Status::not_found(if_none)) } else { Ok(runs) }
    }
}

fn no_disk() -> Status {
    Status::failed_precondition("this shard keeps no results, because it was started without --data")
}

#[tonic::async_trait]
impl Results for ResultsService {
    type FetchStream = Chunks;

    async fn fetch(&self, _: Request<v1::FetchRequest>) -> Result<Response<Chunks>, Status> {
        let runs = tokio::task::block_in_place(|| self.runs())?;
        Ok(Response::new(sending::chunks(runs, self.replacing.clone())))
    }

    async fn store(&self, request: Request<Streaming<v1::ResultChunk>>) -> Result<Response<v1::StoreResponse>, Status> {
        match &self.place {
            Place::Shard(root) => receive(request.into_inner(), root, &self.replacing, |_, _| Ok(())).await?,
            Place::ShardWithoutDisk => return Err(no_disk()),
            Place::RunFolder(_) => {
                return Err(Status::failed_precondition("only a replay shard keeps others' results"));
            }
        };
        Ok(Response::new(v1::StoreResponse {}))
    }
}
