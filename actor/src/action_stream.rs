//! The `Policy` gRPC service: acting for environments that are the client's own.

mod delivery;
mod inference;
mod session;
mod ticket;

use std::sync::Arc;
use std::time::Duration;

use covey_agents::{Algorithm, Snapshot};
use covey_proto::v1::policy_server::{Policy, PolicyServer};
use covey_proto::{Invalid, MAX_REQUEST_BYTES, Schema, v1};
use tokio::sync::{OnceCell, Semaphore, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use crate::client::link::LearnerLink;
use crate::client::membership::{Membership, Route};
use crate::client::parameters::{self, Audience};
use crate::error::ActorError;
use crate::settings::ActingSettings;
use delivery::Delivery;
use inference::Inference;
use session::Session;

const MAX_STREAMS: usize = 4096;

pub struct PolicyService {
    schema: Schema,
    settings: ActingSettings,
    algorithm: Algorithm,
    /// The run that streams feed, each as an actor of its own. It is `None` if a finished one is served.
    run: Option<LiveRun>,
    /// In a live run, inference starts with the first stream.
    inference: OnceCell<Inference>,
    /// Each open stream holds one permit.
    streams: Arc<Semaphore>,
}

/// What a stream needs to join a run that is training.
struct LiveRun {
    learner: LearnerLink,
    route: Route,
    patience: Duration,
}

impl PolicyService {
    /// Explores with the learner's newest parameters, and records every step.
    pub fn feeding(
        schema: Schema,
        settings: ActingSettings,
        algorithm: Algorithm,
        run: (LearnerLink, Route, Duration),
    ) -> Self {
        let (learner, route, patience) = run;
        let run = LiveRun { learner, route, patience };
        let streams = Arc::new(Semaphore::new(MAX_STREAMS));
        Self { schema, settings, algorithm, run: Some(run), inference: OnceCell::new(), streams }
    }

    /// Plays these weights as an evaluation would.
    pub fn finished(
        schema: Schema,
        settings: ActingSettings,
        algorithm: Algorithm,
        weights: &Snapshot,
    ) -> Result<Self, Invalid> {
        let inference = Inference::fixed(&algorithm, &settings, weights)?.into();
        Ok(Self { schema, settings, algorithm, run: None, inference, streams: Arc::new(Semaphore::new(MAX_STREAMS)) })
    }

    pub fn server<Service: Policy>(service: Arc<Service>) -> PolicyServer<Service> {
        PolicyServer::from_arc(service).max_decoding_message_size(MAX_REQUEST_BYTES)
    }

    pub fn open_streams(&self) -> usize {
        MAX_STREAMS - self.streams.available_permits()
    }

    pub fn actions_chosen(&self) -> u64 {
        self.inference.get().map_or(0, Inference::actions_chosen)
    }

    async fn open_session(&self) -> Result<Session, ActorError> {
        let Some(LiveRun { learner, route, patience }) = &self.run else {
            let inference = self.inference.get().cloned().ok_or(ActorError::Stopped)?;
            return Ok(Session::new(&self.schema, &self.settings, &self.algorithm, inference, None));
        };
        let membership = Membership::join(learner.clone(), route, *patience).await?;
        let start = async || {
            let parameters = parameters::subscribe(&membership, Audience::AllActionStreams);
            Inference::following(&self.algorithm, &self.settings, membership.id, parameters).await
        };
        let inference = self.inference.get_or_try_init(start).await?.clone();
        let delivery = Delivery::start(membership, &self.settings, self.algorithm.rounds());
        Ok(Session::new(&self.schema, &self.settings, &self.algorithm, inference, Some(delivery)))
    }
}

#[tonic::async_trait]
impl Policy for PolicyService {
    type ActStream = ReceiverStream<Result<v1::ActResponse, Status>>;

    async fn get_schema(&self, _: Request<v1::GetSchemaRequest>) -> Result<Response<v1::Schema>, Status> {
        Ok(Response::new((&self.schema).into()))
    }

    async fn act(&self, request: Request<Streaming<v1::ActRequest>>) -> Result<Response<Self::ActStream>, Status> {
        let too_many = |_| Status::resource_exhausted(format!("the server has {MAX_STREAMS} action streams open"));
        let permit = self.streams.clone().try_acquire_owned().map_err(too_many)?;
        let session = self.open_session().await.map_err(aborted)?;
        let (responses, stream) = mpsc::channel(1);
        tokio::spawn(async move {
            session.serve(request.into_inner(), responses).await;
            drop(permit);
        });
        Ok(Response::new(stream.into()))
    }
}

fn aborted(error: ActorError) -> Status {
    Status::aborted(error.to_string())
}
