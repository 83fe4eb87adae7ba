//! The gRPC services at the learner's address.

mod pace;

use std::sync::{Arc, OnceLock};

use covey_actor::{ParameterStream, PolicyService};
use covey_proto::transport::{self, Admission, Pages, ServeError};
use covey_proto::v1::learner_server::{Learner, LearnerServer, SERVICE_NAME};
use covey_proto::v1::policy_server::{self, Policy};
use covey_proto::v1::{self, RunState};
use covey_proto::{Invalid, MAX_REQUEST_BYTES};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming};

use crate::run::Run;
use crate::settings::Settings;

/// What a learner that has not started is waiting for.
const STARTING: &str = "its environment, its replay shards or its dataset";

type Reply<T> = Result<Response<T>, Status>;

/// The `Learner` and `Policy` services. They can listen before the learner has started, and tell callers so until then.
#[derive(Default)]
pub struct LearnerService {
    pub(crate) run: OnceLock<Arc<Run>>,
    pub(crate) policy: OnceLock<PolicyService>,
    /// What actors are told once it is known that no learner will train this run any further.
    pub(crate) verdict: OnceLock<v1::PaceResponse>,
    /// It is cancelled when the first actor has been told that the run is over for good.
    pub(crate) end_heard: CancellationToken,
}

impl LearnerService {
    /// Answers calls on `listener` until the future is dropped.
    pub async fn serve(
        self: Arc<Self>,
        listener: TcpListener,
        admission: Admission,
        pages: Pages,
    ) -> Result<(), ServeError> {
        transport::serve(&Self::NAMES, self.routes(), pages, listener, admission).await
    }

    /// The services in [`Self::routes`].
    #[doc(hidden)]
    pub const NAMES: [&str; 2] = [SERVICE_NAME, policy_server::SERVICE_NAME];

    /// For serving them beside other services.
    #[doc(hidden)]
    pub fn routes(self: Arc<Self>) -> Routes {
        let learner = LearnerServer::from_arc(self.clone()).max_decoding_message_size(MAX_REQUEST_BYTES);
        Routes::new(learner).add_service(PolicyService::server(self))
    }

    /// From now on, tells actors that the run is done or, given a reason, that its settings are bad. The token is
    /// cancelled once an actor has heard.
    #[doc(hidden)]
    pub fn announce_end(&self, refusal: Option<String>) -> &CancellationToken {
        let state = if refusal.is_some() { RunState::Failed } else { RunState::Done };
        let reason = refusal.unwrap_or_default();
        self.verdict.get_or_init(|| v1::PaceResponse { state: state.into(), reason, ..Default::default() });
        &self.end_heard
    }

    /// The answer to a report that is not for a run in this process, if there is no run to join.
    fn verdict_for(&self, report: &v1::PaceRequest) -> Option<v1::PaceResponse> {
        let is_for_our_run = self.run.get().is_some() && !report.run.is_empty();
        self.verdict.get().filter(|_| !is_for_our_run).cloned()
    }

    pub fn status(&self) -> v1::RunStatus {
        let starting = || v1::RunStatus {
            waiting_for: STARTING.into(),
            limit: format!("The learner is waiting for {STARTING}."),
            ..Default::default()
        };
        match (self.run.get(), self.verdict.get()) {
            (Some(run), _) => run.status(),
            (None, Some(verdict)) => {
                v1::RunStatus { state: verdict.state, limit: verdict.reason.clone(), ..Default::default() }
            }
            (None, None) => starting(),
        }
    }

    /// The run's settings with all that was chosen for its task, once the learner has started.
    pub fn settings(&self) -> Option<&Settings> {
        self.run.get().map(|run| &run.settings)
    }

    pub fn policy(&self) -> Option<&PolicyService> {
        self.policy.get()
    }

    fn started(&self) -> Result<&Run, Status> {
        self.run.get().map(Arc::as_ref).ok_or_else(|| self.not_started())
    }

    fn not_started(&self) -> Status {
        match self.verdict.get() {
            None => Status::unavailable(format!("it is waiting for {STARTING}")),
            Some(verdict) if verdict.state() == RunState::Done => Status::failed_precondition("its run is done"),
            Some(verdict) => Status::failed_precondition(format!("it cannot train: {}", verdict.reason)),
        }
    }

    fn run_named(&self, name: &str) -> Result<&Run, Status> {
        let run = self.started()?;
        if run.id() != name {
            let problem = format!("it now trains run {}, not the one that this actor joined", run.id());
            return Err(Status::failed_precondition(problem));
        }
        Ok(run)
    }
}

#[tonic::async_trait]
impl Learner for LearnerService {
    type WatchParametersStream = ParameterStream;

    async fn join(&self, request: Request<v1::JoinRequest>) -> Reply<v1::JoinResponse> {
        // Later releases name themselves first.
        let may_be_first_release = user_agent(&request).is_some_and(|agent| agent.starts_with("tonic/"));
        if may_be_first_release && let Some(key) = self.started()?.settings.key_beyond_first_release() {
            return Err(Status::failed_precondition(format!(
                "this run sets {key}, which an actor of covey's first release would pass over; upgrade covey there. A \
                 tonic client of your own gets in by setting a user agent"
            )));
        }
        let (run, actor) = match request.into_inner() {
            v1::JoinRequest { run, actor: Some(actor) } => (self.run_named(&run)?, actor),
            v1::JoinRequest { actor: None, .. } => {
                let run = self.started()?;
                (run, register_actor(run)?)
            }
        };
        Ok(Response::new(v1::JoinResponse {
            run: run.id().to_owned(),
            actor,
            table: Some(run.table.spec().into()),
            shards: run.table.shards().iter().filter(|shard| !shard.is_local()).map(|shard| shard.address()).collect(),
            settings: run.settings.table().to_string(),
            state: run.registry.lock().states.get(&actor).cloned().unwrap_or_default().into(),
        }))
    }

    async fn pace(&self, request: Request<v1::PaceRequest>) -> Reply<v1::PaceResponse> {
        let is_remote = user_agent(&request).is_some();
        let report = request.into_inner();
        let answer = match self.verdict_for(&report) {
            Some(verdict) => verdict,
            None => pace::answer(self.run_named(&report.run)?, &report, is_remote).await?,
        };
        // An actor that has joined takes a failure for one that may pass, so its successor has still to be told.
        if answer.state() == RunState::Done || report.run.is_empty() {
            self.end_heard.cancel();
        }
        Ok(Response::new(answer))
    }

    async fn watch_parameters(&self, request: Request<v1::WatchParametersRequest>) -> Reply<ParameterStream> {
        let v1::WatchParametersRequest { run, actor } = request.into_inner();
        let publisher = &self.run_named(&run)?.publisher;
        Ok(Response::new(actor.map_or_else(|| publisher.subscribe(), |actor| publisher.subscribe_for(actor))))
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
        self.policy.get().ok_or_else(|| self.not_started())?.get_schema(request).await
    }

    async fn act(&self, request: Request<Streaming<v1::ActRequest>>) -> Reply<Self::ActStream> {
        self.policy.get().ok_or_else(|| self.not_started())?.act(request).await
    }
}

/// Gives a new actor its number, which is recorded in the run folder before the actor hears it.
fn register_actor(run: &Run) -> Result<u32, Status> {
    let actor = run.registry.lock().join();
    let actor = actor.ok_or_else(|| Status::resource_exhausted("the run has used every actor number"))?;
    let recorded = run.folder.update_record(|record| record.actors = record.actors.max(actor + 1));
    recorded.map_err(|error| Status::resource_exhausted(format!("cannot write {error}")))?;
    Ok(actor)
}

/// A call from inside this process has none.
fn user_agent<T>(request: &Request<T>) -> Option<&str> {
    request.metadata().get("user-agent")?.to_str().ok()
}
