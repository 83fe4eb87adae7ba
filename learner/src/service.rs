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
use crate::settings::Settings;

/// How long a call to `Pace` is held. It is well inside the lease, so that waiting never looks like silence.
const LONG_POLL: Duration = Duration::from_secs(2);

/// What a learner that has not started is waiting for.
const STARTING: &str = "its environment, its replay shards or its dataset";

type Reply<T> = Result<Response<T>, Status>;

/// The `Learner` and `Policy` services. They can listen before the learner has started, and tell callers so until then.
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

    /// The run's settings with all that was chosen for its task, once the learner has started.
    pub fn settings(&self) -> Option<&Settings> {
        self.run.get().map(|run| &run.settings)
    }

    pub fn policy(&self) -> Option<&PolicyService> {
        self.policy.get()
    }

    fn started(&self) -> Result<&Run, Status> {
        self.run.get().map(Arc::as_ref).ok_or_else(not_started)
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
        let report = request.into_inner();
        let run = self.run_named(&report.run)?;
        let made_at = report.version.and_then(|version| run.publisher.made_at(version));
        let policy_lag = made_at.map(|made_at| run.pacer.read(|ratio| ratio.updates()).saturating_sub(made_at));
        let new_steps = run.registry.lock().heartbeat(&report, policy_lag)?;
        let progress = run.progress(run.env_steps());
        run.advisor.lock().returns.add(progress, &report.returns);
        let settled_return = run.registry.lock().settled_return();
        if let Some(mean_return) = settled_return.filter(|_| !run.settings.evaluates()) {
            run.end_if_target_is_reached(mean_return, "the training return");
        }
        if run.saves_lockstep_state {
            let turn = report.actor % run.settings.actors().max(1);
            run.registry.lock().states.insert(turn, report.state.to_vec());
        }

        run.refresh().await;
        let allowance = if report.real_time || report.intent() != Intent::Unspecified {
            Some(answer_at_once(run, &report, new_steps))
        } else {
            wait_for_allowance(run, &report).await
        };

        let (state, reason) = run.state();
        if state != RunState::Running || report.intent() == Intent::Leave {
            run.registry.lock().remove(report.actor);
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
        self.policy.get().ok_or_else(not_started)?.get_schema(request).await
    }

    async fn act(&self, request: Request<Streaming<v1::ActRequest>>) -> Reply<Self::ActStream> {
        self.policy.get().ok_or_else(not_started)?.act(request).await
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

/// Answers an actor that does not queue for steps, because it acts in real time, or is pausing or leaving.
fn answer_at_once(run: &Run, report: &v1::PaceRequest, new_steps: u64) -> Allowance {
    run.pacer.without_allowance(report.actor, |ratio| {
        ratio.waive_for(if report.real_time { new_steps } else { 0 });
        if report.open_episodes > 0 && report.intent() != Intent::Leave {
            ratio.set_open_episodes(report.actor, report.open_episodes.into());
        }
        let episodes = if report.intent() == Intent::Unspecified { ratio.try_grant_episode(report.actor) } else { 0 };
        let first_step = ratio.accepted_steps();
        let steps = if report.real_time { run.rules.total_steps.saturating_sub(first_step) } else { 0 };
        Allowance { first_step, steps, episodes }
    })
}

/// Returns `None` if the long poll or the run ends before the actor's turn comes.
async fn wait_for_allowance(run: &Run, report: &v1::PaceRequest) -> Option<Allowance> {
    run.pacer.change(|ratio| ratio.set_open_episodes(report.actor, report.open_episodes.into()));
    let long_poll = tokio::time::timeout(LONG_POLL, run.pacer.request_allowance(report.actor, report.envs));
    let answer = run.failed.run_until_cancelled(long_poll).await?.ok()?;
    answer.ok()
}

fn not_started() -> Status {
    Status::unavailable(format!("it is waiting for {STARTING}"))
}
