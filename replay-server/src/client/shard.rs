//! One shard, in this process or across the network.

use std::sync::Arc;
use std::time::Duration;

use covey_proto::transport::{Connection, Credentials};
use covey_proto::v1::learner_client::LearnerClient;
use covey_proto::v1::replay_client::ReplayClient;
use covey_proto::v1::replay_server::Replay;
use covey_proto::{Invalid, MAX_MESSAGE_BYTES, MEMORY_FIELD, Schema, Segment, Segments, transport, v1};
use parking_lot::RwLock;
use tonic::{Code, Request, Response, Status};

use super::ReplayError;
use crate::service::ReplayService;

/// The time limit for calls that carry a few bytes.
const SHORT_TIMEOUT: Duration = Duration::from_secs(5);
/// The time limit for calls that may carry hundreds of megabytes.
const LONG_TIMEOUT: Duration = Duration::from_secs(60);

/// A handle to one shard. Clones share one address.
#[derive(Clone)]
pub struct Shard(Link);

#[derive(Clone)]
enum Link {
    Local(Arc<ReplayService>),
    Remote {
        credentials: Credentials,
        current: Arc<RwLock<Endpoint>>,
    },
    /// A learner passes writes on to the shard of this index.
    Forwarded {
        name: String,
        learner: LearnerClient<Connection>,
        index: u32,
    },
}

/// A remote shard's address, and the client that calls it there.
struct Endpoint {
    address: String,
    client: ReplayClient<Connection>,
}

/// Defines a method for each call of the service, with a time limit if it crosses the network.
macro_rules! calls {
    ($($visibility:vis $name:ident = $call:ident($request:ident) -> $response:ident within $limit:ident;)+) => {$(
        $visibility async fn $name(&self, request: v1::$request) -> Result<v1::$response, Status> {
            let response = match &self.0 {
                Link::Local(service) => service.$call(Request::new(request)).await,
                Link::Remote { current, .. } => {
                    let mut client = current.read().client.clone();
                    transport::within($limit, client.$call(request)).await
                }
                Link::Forwarded { .. } => Err(Status::unimplemented("a learner forwards only writes")),
            };
            response.map(Response::into_inner)
        }
    )+};
}

impl Shard {
    /// A shard in this process. Calls skip the socket and nothing else.
    pub fn local(service: Arc<ReplayService>) -> Self {
        Self(Link::Local(service))
    }

    /// The shard at `HOST:PORT`, which need not be up yet.
    pub fn remote(address: &str, credentials: &Credentials) -> Result<Self, Invalid> {
        let current = Arc::new(RwLock::new(connect(address, credentials)?));
        Ok(Self(Link::Remote { credentials: credentials.clone(), current }))
    }

    /// Shard `index` of the run whose learner is at `HOST:PORT`. It can only be written to.
    pub fn through_learner(address: &str, index: usize, credentials: &Credentials) -> Result<Self, Invalid> {
        let learner = LearnerClient::new(transport::connection(address, credentials)?);
        Ok(Self(Link::Forwarded { name: format!("{index} behind {address}"), learner, index: index as u32 }))
    }

    pub fn is_local(&self) -> bool {
        matches!(self.0, Link::Local(_))
    }

    /// Sends later calls, retries included, to another address of the same shard.
    pub fn move_to(&self, address: &str) -> Result<(), Invalid> {
        if let Link::Remote { credentials, current } = &self.0
            && current.read().address != address
        {
            *current.write() = connect(address, credentials)?;
        }
        Ok(())
    }

    /// Drops the connection, so that the next call looks the shard's name up again.
    pub(super) fn reconnect(&self) {
        if let Link::Remote { credentials, current } = &self.0
            && let Ok(fresh) = connect(&self.address(), credentials)
        {
            *current.write() = fresh;
        }
    }

    pub fn address(&self) -> String {
        match &self.0 {
            Link::Local(_) => "(in process)".into(),
            Link::Remote { current, .. } => current.read().address.clone(),
            Link::Forwarded { name, .. } => name.clone(),
        }
    }

    pub async fn write(&self, request: v1::WriteRequest) -> Result<v1::WriteResponse, Status> {
        let Link::Forwarded { learner, index, .. } = &self.0 else { return self.write_directly(request).await };
        let request = v1::WriteRequest { shard: *index, ..request };
        transport::within(LONG_TIMEOUT, learner.clone().write(request)).await.map(Response::into_inner)
    }

    /// Whether a write to this table would get through. Only a shard that holds the table
    /// objects to an empty message.
    pub(super) async fn takes_writes(&self, table: &str) -> bool {
        let empty = self.write(v1::WriteRequest { table: table.to_owned(), ..Default::default() });
        transport::within(Duration::from_secs(1), empty)
            .await
            .is_err_and(|status| status.code() == Code::InvalidArgument)
    }

    /// Every stored step of a table, episode by episode.
    pub async fn read_all(&self, table: &str, schema: &Schema) -> Result<Vec<Segment>, ReplayError> {
        let failed = |status| ReplayError::new(self, &status);
        let mut segments = Vec::new();
        let mut next = Some(v1::ReadRequest { table: table.to_owned(), ..Default::default() });
        while let Some(request) = next {
            let mut page = self.read(request).await.map_err(failed)?;
            if let Some(message) = &mut page.segments {
                // A policy's memory is no part of the environment's steps.
                let wants_memory = schema.extras().iter().any(|field| field.name == MEMORY_FIELD);
                message.columns.retain(|column| wants_memory || column.name != MEMORY_FIELD);
                segments.extend(Segments::check(schema, message).map_err(|error| failed(error.into()))?.unpack());
            }
            next = page.next;
        }
        Ok(segments)
    }

    calls! {
        pub create_table = create_table(CreateTableRequest) -> TableStats within SHORT_TIMEOUT;
        pub drop_table = drop_table(DropTableRequest) -> DropTableResponse within SHORT_TIMEOUT;
        pub get_stats = get_stats(GetStatsRequest) -> TableStats within SHORT_TIMEOUT;
        pub list_tables = list_tables(ListTablesRequest) -> ListTablesResponse within SHORT_TIMEOUT;
        pub save_table = save_table(SaveTableRequest) -> TableStats within LONG_TIMEOUT;
        write_directly = write(WriteRequest) -> WriteResponse within LONG_TIMEOUT;
        read = read(ReadRequest) -> ReadResponse within LONG_TIMEOUT;
        pub take = take(TakeRequest) -> TakeResponse within SHORT_TIMEOUT;
        pub sample = sample(SampleRequest) -> SampleResponse within LONG_TIMEOUT;
        pub update_priorities = update_priorities(UpdatePrioritiesRequest) -> TableStats within SHORT_TIMEOUT;
    }
}

fn connect(address: &str, credentials: &Credentials) -> Result<Endpoint, Invalid> {
    let client = ReplayClient::new(transport::connection(address, credentials)?);
    Ok(Endpoint { address: address.to_owned(), client: client.max_decoding_message_size(MAX_MESSAGE_BYTES) })
}
