//! Using many shards as one table.

mod sampler;
mod shard;
mod table;
mod writer;

use covey_proto::transport;
use tonic::Status;

pub use sampler::{Sampler, importance_weights};
pub use shard::Shard;
pub use table::Table;
pub use writer::Writer;

/// A shard refused a call, or stayed out of reach.
#[derive(Debug, thiserror::Error)]
#[error("replay shard {shard}: {cause}")]
pub struct ReplayError {
    shard: String,
    cause: String,
}

impl ReplayError {
    fn new(shard: &Shard, status: &Status) -> Self {
        Self { shard: shard.address().to_owned(), cause: transport::cause(status) }
    }
}
