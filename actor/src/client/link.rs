//! The learner, in this process or across the network.

use std::sync::Arc;
use std::time::Duration;

use covey_proto::transport::{Connection, Credentials};
use covey_proto::v1::learner_client::LearnerClient;
use covey_proto::v1::learner_server::Learner;
use covey_proto::{Invalid, MAX_MESSAGE_BYTES, transport, v1};
use tonic::codegen::BoxStream;
use tonic::{Request, Response, Status};

pub type ParameterStream = BoxStream<v1::ParameterChunk>;

/// This is longer than the learner holds a call to `Pace`, and than it waits for a shard meanwhile.
const CALL_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Clone)]
pub struct LearnerLink {
    address: String,
    link: Link,
}

#[derive(Clone)]
enum Link {
    Local(Arc<dyn Learner<WatchParametersStream = ParameterStream>>),
    /// Snapshots have a connection of their own, so that on a slow link no small call waits behind one.
    Remote {
        calls: Box<LearnerClient<Connection>>,
        parameters: Box<LearnerClient<Connection>>,
    },
}

/// Defines a method for each call that has a single answer.
macro_rules! calls {
    ($($call:ident($request:ident) -> $response:ident;)+) => {$(
        pub async fn $call(&self, request: v1::$request) -> Result<v1::$response, Status> {
            match &self.link {
                Link::Local(learner) => learner.$call(Request::new(request)).await,
                Link::Remote { calls, .. } => transport::within(CALL_TIMEOUT, calls.clone().$call(request)).await,
            }
            .map(Response::into_inner)
        }
    )+};
}

impl LearnerLink {
    pub fn local(learner: Arc<impl Learner<WatchParametersStream = ParameterStream>>) -> Self {
        Self { address: "(in process)".into(), link: Link::Local(learner) }
    }

    /// Links to the learner at `HOST:PORT`, which need not be up yet.
    pub fn remote(address: &str, credentials: &Credentials) -> Result<Self, Invalid> {
        let client = || {
            let connection = transport::connection(address, credentials)?;
            Ok::<_, Invalid>(Box::new(LearnerClient::new(connection).max_decoding_message_size(MAX_MESSAGE_BYTES)))
        };
        Ok(Self { address: address.to_owned(), link: Link::Remote { calls: client()?, parameters: client()? } })
    }

    pub fn address(&self) -> &str {
        &self.address
    }

    calls! {
        join(JoinRequest) -> JoinResponse;
        pace(PaceRequest) -> PaceResponse;
        get_status(GetStatusRequest) -> RunStatus;
    }

    pub async fn watch_parameters(&self, request: v1::WatchParametersRequest) -> Result<ParameterStream, Status> {
        match &self.link {
            Link::Local(learner) => Ok(learner.watch_parameters(Request::new(request)).await?.into_inner()),
            Link::Remote { parameters, .. } => Ok(Box::pin(
                transport::within(CALL_TIMEOUT, parameters.clone().watch_parameters(request)).await?.into_inner(),
            )),
        }
    }
}
