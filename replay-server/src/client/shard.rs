//! One shard, in this process or across the network.

use std::sync::Arc;
use std::time::Duration;

use covey_proto::transport::{Connection, Credentials};
use covey_proto::v1::replay_client::ReplayClient;
use covey_proto::v1::replay_server::Replay;
use covey_proto::{Invalid, MAX_MESSAGE_BYTES, transport, v1};
use parking_lot::RwLock;
use tonic::{Request, Response, Status};

use crate::ReplayService;

/// For calls that carry a few bytes.
const BRIEF: Duration = Duration::from_secs(5);
/// For calls that may carry hundreds of megabytes.
const BULKY: Duration = Duration::from_secs(60);

/// Clones share one address.
#[derive(Clone)]
pub struct Shard(Link);

#[derive(Clone)]
enum Link {
    Local(Arc<ReplayService>),
    Remote(Credentials, Arc<RwLock<(String, ReplayClient<Connection>)>>),
}

/// Defines a method for each call of the service, with a time limit if it crosses the network.
macro_rules! calls {
    ($($call:ident($request:ident) -> $response:ident within $limit:ident;)+) => {$(
        pub async fn $call(&self, request: v1::$request) -> Result<v1::$response, Status> {
            let response = match &self.0 {
                Link::Local(service) => service.$call(Request::new(request)).await,
                Link::Remote(_, current) => {
                    let mut client = current.read().1.clone();
                    transport::within($limit, client.$call(request)).await
                }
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
        Ok(Self(Link::Remote(credentials.clone(), Arc::new(RwLock::new(dial(address, credentials)?)))))
    }

    /// Sends later calls, retries included, to another address of the same shard.
    pub fn move_to(&self, address: &str) -> Result<(), Invalid> {
        if let Link::Remote(credentials, current) = &self.0
            && current.read().0 != address
        {
            *current.write() = dial(address, credentials)?;
        }
        Ok(())
    }

    pub fn address(&self) -> String {
        match &self.0 {
            Link::Local(_) => "(in process)".into(),
            Link::Remote(_, current) => current.read().0.clone(),
        }
    }

    calls! {
        create_table(CreateTableRequest) -> TableStats within BRIEF;
        drop_table(DropTableRequest) -> DropTableResponse within BRIEF;
        get_stats(GetStatsRequest) -> TableStats within BRIEF;
        list_tables(ListTablesRequest) -> ListTablesResponse within BRIEF;
        save_table(SaveTableRequest) -> TableStats within BULKY;
        write(WriteRequest) -> WriteResponse within BULKY;
        sample(SampleRequest) -> SampleResponse within BULKY;
        update_priorities(UpdatePrioritiesRequest) -> TableStats within BRIEF;
    }
}

fn dial(address: &str, credentials: &Credentials) -> Result<(String, ReplayClient<Connection>), Invalid> {
    let client = ReplayClient::new(transport::connection(address, credentials)?);
    Ok((address.to_owned(), client.max_decoding_message_size(MAX_MESSAGE_BYTES)))
}
