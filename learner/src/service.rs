//! The gRPC services at the learner's address.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use covey_actor::{ParameterStream, PolicyService};
use covey_proto::transport::{self, Admission, Pages, ServeError};
use covey_proto::v1::learner_server::{Learner, LearnerServer, SERVICE_NAME};
use covey_proto::v1::policy_server::{self, Policy};
use covey_proto::v1::{self, Intent, RunState};
use covey_proto::{Invalid, MAX_REQUEST_BYTES};
use tokio::net::TcpListener;
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming};

use crate::pacing::ratio::Allowance;
use crate::run::Run;
use crate::run::actor_registry::LEASE;

/// How long a call to `Pace` is held. Well inside the lease, so that waiting never looks like silence.
const LONG_POLL: Duration = Duration::from_secs(2);

const STARTING: &str = "its environment and its replay shards";

type Reply<T> = Result<Response<T>, Status>;

/// It can listen before its learner has started, and tells callers so until then.
#[derive(Default)]
pub struct LearnerService {
    pub(crate) run: OnceLock<Arc<Run>>,
    pub(crate) policy: OnceLock<PolicyService>,
}

impl LearnerService {
    /// Answers calls on `listener` until the future is dropped.
    pub async fn serve(
        self: Arc<Self>,
        listener: TcpListener,
        admission: Admission,
        pages: Pages,
    ) -> Result<(), ServeError> {
        let learner = LearnerServer::from_arc(self.clone()).max_decoding_message_size(MAX_REQUEST_BYTES);
        let routes = Routes::new(learner).add_service(PolicyService::server(self));
        transport::serve(&[SERVICE_NAME, policy_server::SERVICE_NAME], routes, pages, listener, admission).await
    }

    pub fn status(&self) -> v1::RunStatus {
        let starting = || v1::RunStatus {
            waiting_for: STARTING.into(),
            limit: format!("The learner is waiting for {STARTING}."),
            ..Default::default()
        };
        self.run.get().map_or_else(starting, |run| run.status())
    }

    pub fn policy(&self) -> Option<&PolicyService> {
        self.policy.get()
    }

    fn started(&self) -> Result<&Run, Status> {
        self.run.get().map(Arc::as_ref).ok_or_else(starting)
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
            shards: run.table.shards().iter().filter(|shard| !shard.is_local()).map(|shard| shard.address()).collect(),
            settings: run.settings.table().to_string(),
            state: run.roster.lock().states.get(&actor).cloned().unwrap_or_default().into(),
        }))
    }

    async fn pace(&self, request: Request<v1::PaceRequest>) -> Reply<v1::PaceResponse> {
        let report = request.into_inner();
        let run = self.run_named(&report.run)?;
        let made_at = report.version.and_then(|version| run.publisher.made_at(version));
        let policy_lag = made_at.map(|made_at| run.pacer.read(|ratio| ratio.updates()).saturating_sub(made_at));
        let new_steps = run.roster.lock().hear(&report, policy_lag)?;
        if run.takes_cuts {
            run.roster.lock().states.insert(report.actor % run.settings.actors().max(1), report.state.to_vec());
        }

        run.refresh().await;
        let allowance = if report.real_time || report.intent() != Intent::Unspecified {
            Some(run.pacer.without_allowance(report.actor, |ratio| {
                ratio.waive_for(if report.real_time { new_steps } else { 0 });
                if report.open_episodes > 0 && report.intent() != Intent::Leave {
                    ratio.keep_episodes(report.actor, report.open_episodes.into());
                }
                let episodes = if report.intent() == Intent::Unspecified { ratio.try_episode(report.actor) } else { 0 };
                let first_step = ratio.accepted_steps();
                let steps = if report.real_time { run.rules.total_steps.saturating_sub(first_step) } else { 0 };
                Allowance { first_step, steps, episodes }
            }))
        } else {
            run.pacer.change(|ratio| ratio.keep_episodes(report.actor, report.open_episodes.into()));
            let granted = tokio::time::timeout(LONG_POLL, run.pacer.ask(report.actor, report.envs));
            run.failed.run_until_cancelled(granted).await.and_then(|granted| granted.ok()?.ok())
        };

        let (state, reason) = run.state();
        if state != RunState::Running || report.intent() == Intent::Leave {
            run.roster.lock().dismiss(report.actor);
        }
        let allowance = allowance.filter(|_| state == RunState::Running);
        Ok(Response::new(v1::PaceResponse {
            state: state.into(),
            reason: reason.to_owned(),
            steps: allowance.map_or(0, |allowance| allowance.steps),
            first_step: allowance.map_or(0, |allowance| allowance.first_step),
            lease_seconds: (LEASE - LONG_POLL).as_secs_f64(),
            version: run.rules.rounds.map(|_| run.publisher.version()),
            episodes: allowance.map_or(0, |allowance| allowance.episodes as u32),
            lockstep: run.settings.is_lockstep().then(|| run.publisher.version()),
        }))
    }

    async fn watch_parameters(&self, request: Request<v1::WatchParametersRequest>) -> Reply<ParameterStream> {
        Ok(Response::new(self.run_named(&request.get_ref().run)?.publisher.subscribe()))
    }

    async fn write(&self, request: Request<v1::WriteRequest>) -> Reply<v1::WriteResponse> {
        let message = request.into_inner();
        let shards = self.run_named(&message.table)?.table.shards();
        let index = message.shard;
        let missing = || Invalid(format!("there is no shard {index} in a table of {} shards", shards.len()));
        match shards.get(index as usize).ok_or_else(missing)?.write(message).await {
            Err(status) if transport::is_transient(&status) => {
                Err(Status::unavailable(format!("shard {index} gave no answer ({})", transport::cause(&status))))
            }
            answer => answer.map(Response::new),
        }
    }

    async fn get_status(&self, _: Request<v1::GetStatusRequest>) -> Reply<v1::RunStatus> {
        Ok(Response::new(self.status()))
    }
}

#[tonic::async_trait]
impl Policy for LearnerService {
    type ActStream = <PolicyService as Policy>::ActStream;

    async fn get_schema(&self, request: Request<v1::GetSchemaRequest>) -> Reply<v1::Schema> {
        self.policy.get().ok_or_else(starting)?.get_schema(request).await
    }

    async fn act(&self, request: Request<Streaming<v1::ActRequest>>) -> Reply<Self::ActStream> {
        self.policy.get().ok_or_else(starting)?.act(request).await
    }
}

fn starting() -> Status {
    Status::unavailable(format!("it is waiting for {STARTING}"))
}
