//! The `Learner` gRPC service.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use covey_actor::ParameterStream;
use covey_proto::transport::{self, Admission, ServeError};
use covey_proto::v1::learner_server::{Learner, LearnerServer, SERVICE_NAME};
use covey_proto::v1::{self, RunState};
use tokio::net::TcpListener;
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use crate::roster::LEASE;
use crate::run::Run;

/// How long a call to `Pace` is held. Well inside the lease, so that waiting never looks like silence.
const LONG_POLL: Duration = Duration::from_secs(2);

const STARTING: &str = "its environment and its replay shards";

type Reply<T> = Result<Response<T>, Status>;

/// It can listen before its learner has started, and tells callers so until then.
#[derive(Default)]
pub struct LearnerService {
    pub(crate) run: OnceLock<Arc<Run>>,
}

impl LearnerService {
    /// Answers calls on `listener` until the future is dropped.
    pub async fn serve(self: Arc<Self>, listener: TcpListener, admission: Admission) -> Result<(), ServeError> {
        transport::serve(SERVICE_NAME, Routes::new(LearnerServer::from_arc(self)), listener, admission).await
    }

    pub fn status(&self) -> v1::RunStatus {
        let starting = || v1::RunStatus { waiting_for: STARTING.into(), ..Default::default() };
        self.run.get().map_or_else(starting, |run| run.status())
    }

    fn started(&self) -> Result<&Run, Status> {
        self.run.get().map(Arc::as_ref).ok_or_else(|| Status::unavailable(format!("it is waiting for {STARTING}")))
    }

    fn run_named(&self, name: &str) -> Result<&Run, Status> {
        let run = self.started()?;
        let foreign = || {
            Status::failed_precondition(format!("it now trains run {}, not the one that this actor joined", run.id()))
        };
        (run.id() == name).then_some(run).ok_or_else(foreign)
    }
}

#[tonic::async_trait]
impl Learner for LearnerService {
    type WatchParametersStream = ParameterStream;

    async fn join(&self, request: Request<v1::JoinRequest>) -> Reply<v1::JoinResponse> {
        let (run, actor) = match request.into_inner() {
            v1::JoinRequest { run, actor: Some(actor) } => (self.run_named(&run)?, actor),
            v1::JoinRequest { actor: None, .. } => {
                let run = self.started()?;
                let actor = run
                    .roster
                    .lock()
                    .join()
                    .ok_or_else(|| Status::resource_exhausted("the run has used every actor number"))?;
                let recorded = run.folder.update_record(|record| record.actors = record.actors.max(actor + 1));
                recorded.map_err(|error| Status::resource_exhausted(format!("cannot write {error}")))?;
                (run, actor)
            }
        };
        Ok(Response::new(v1::JoinResponse {
            run: run.id().to_owned(),
            actor,
            table: Some(run.table.spec().into()),
            shards: run.table.shards().iter().map(|shard| shard.address()).collect(),
            settings: run.settings.table().to_string(),
            state: run.roster.lock().states.get(&actor).cloned().unwrap_or_default().into(),
        }))
    }

    async fn pace(&self, request: Request<v1::PaceRequest>) -> Reply<v1::PaceResponse> {
        let report = request.into_inner();
        let run = self.run_named(&report.run)?;
        let made_at = report.version.and_then(|version| run.publisher.made_at(version));
        let policy_lag = made_at.map(|made_at| run.pacer.read(|ratio| ratio.updates()).saturating_sub(made_at));
        run.roster.lock().hear(&report, policy_lag)?;
        if run.takes_cuts {
            run.roster.lock().states.insert(report.actor % run.settings.actors(), report.state.to_vec());
        }

        run.refresh().await;
        let allowance = tokio::time::timeout(LONG_POLL, run.pacer.ask(report.actor, report.envs));
        let allowance = run.failed.run_until_cancelled(allowance).await.and_then(|granted| granted.ok()?.ok());

        let (state, reason) = run.state();
        if state != RunState::Running {
            run.roster.lock().dismiss(report.actor);
        }
        let allowance = allowance.filter(|_| state == RunState::Running);
        Ok(Response::new(v1::PaceResponse {
            state: state.into(),
            reason: reason.to_owned(),
            steps: allowance.map_or(0, |allowance| allowance.steps),
            first_step: allowance.map_or(0, |allowance| allowance.first_step),
            lease_seconds: (LEASE - LONG_POLL).as_secs_f64(),
            lockstep: run.settings.is_lockstep().then(|| run.publisher.version()),
        }))
    }

    async fn watch_parameters(&self, request: Request<v1::WatchParametersRequest>) -> Reply<ParameterStream> {
        Ok(Response::new(self.run_named(&request.get_ref().run)?.publisher.subscribe()))
    }

    async fn get_status(&self, _: Request<v1::GetStatusRequest>) -> Reply<v1::RunStatus> {
        Ok(Response::new(self.status()))
    }
}
