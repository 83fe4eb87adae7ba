//! One shard, in this process or across the network.

use std::sync::Arc;
use std::time::Duration;

use covey_proto::v1::replay_client::ReplayClient;
use covey_proto::v1::replay_server::Replay;
use covey_proto::{Invalid, MAX_MESSAGE_BYTES, transport, v1};
use tonic::transport::Channel;
use tonic::{Request, Response, Status};

use crate::ReplayService;

/// For calls that carry a few bytes.
const BRIEF: Duration = Duration::from_secs(5);
/// For calls that may carry hundreds of megabytes.
const BULKY: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Shard {
    address: String,
    link: Link,
}

#[derive(Clone)]
enum Link {
    Local(Arc<ReplayService>),
    Remote(ReplayClient<Channel>),
}

/// Defines a method for each call of the service, with a time limit if it crosses the network.
macro_rules! calls {
    ($($call:ident($request:ident) -> $response:ident within $limit:ident;)+) => {$(
        pub async fn $call(&self, request: v1::$request) -> Result<v1::$response, Status> {
            let response = match &self.link {
                Link::Local(service) => service.$call(Request::new(request)).await,
                Link::Remote(client) => transport::within($limit, client.clone().$call(request)).await,
            };
            response.map(Response::into_inner)
        }
    )+};
}

impl Shard {
    /// A new, empty shard in this process. Calls skip the socket and nothing else.
    pub fn local() -> Self {
        Self { address: "(in process)".into(), link: Link::Local(Arc::default()) }
    }

    /// The shard at `HOST:PORT`, which need not be up yet.
    pub fn remote(address: &str) -> Result<Self, Invalid> {
        let client = ReplayClient::new(transport::channel(address)?).max_decoding_message_size(MAX_MESSAGE_BYTES);
        Ok(Self { address: address.to_owned(), link: Link::Remote(client) })
    }

    pub fn address(&self) -> &str {
        &self.address
    }

    calls! {
        create_table(CreateTableRequest) -> TableStats within BRIEF;
        drop_table(DropTableRequest) -> DropTableResponse within BRIEF;
        get_stats(GetStatsRequest) -> TableStats within BRIEF;
        list_tables(ListTablesRequest) -> ListTablesResponse within BRIEF;
        write(WriteRequest) -> WriteResponse within BULKY;
        sample(SampleRequest) -> SampleResponse within BULKY;
        update_priorities(UpdatePrioritiesRequest) -> TableStats within BRIEF;
    }
}
